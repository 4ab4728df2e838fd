"""Reads a configuration, and explains what is wrong with it."""

import logging
import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

from pydantic import (
    BaseModel,
    ValidationError,
)
from pydantic_settings import SettingsError

from monitor.errors import InputError, did_you_mean
from monitor.settings.whole import Settings
from monitor.text import read_text

log = logging.getLogger(__name__)


def load_settings(path: Path) -> Settings:
    return settings_of(parse_settings(read_text(path), str(path)), str(path), path.parent)


def settings_of(document: Mapping[str, Any], name: str, folder: Path) -> Settings:
    """``name`` stands for the document in errors, and ``folder`` is where it lies."""
    problems = _unknown_variables()
    # BaseSettings takes such keywords as instructions to itself.
    problems += [f"{key}: unknown key." for key in document if not isinstance(key, str) or key.startswith("_")]
    try:
        if not problems:
            settings = Settings(**document)
    except ValidationError as error:
        problems = [_describe(problem) for problem in error.errors()]
    except SettingsError as error:
        problems = [f"a MONITOR_ variable is not valid JSON: {error}"]
    if problems:
        heading = f"{name} (with any MONITOR_ variables) is not a valid configuration:"
        raise InputError("\n  ".join([heading, *problems]))
    for name in settings.unused_field_sections():
        log.warning("[fields.%s] has no effect: nothing uses that field.%s", name, did_you_mean(name, settings.fields))
    return _with_log_found(settings, folder)


def _with_log_found(settings: Settings, folder: Path) -> Settings:
    """A maintenance log that is not in the working directory may lie beside the configuration."""
    file = settings.maintenance.file
    if file is None or file.exists() or not (folder / file).exists():
        return settings
    return settings.model_copy(update={"maintenance": settings.maintenance.model_copy(update={"file": folder / file})})


def parse_settings(text: str, name: str) -> dict[str, Any]:
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(text)
    try:
        return tomllib.loads(text.replace("\u00a0", " "))  # text copied from a web page has no-break spaces
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name} is not valid TOML: {error}") from None


def _keys(section: type[BaseModel]) -> dict[str, Any]:
    """The section's keys as users write them, with their types."""
    return {field.alias or name: field.annotation for name, field in section.model_fields.items()}


def _unknown_variables() -> list[str]:
    problems = []
    for name in os.environ:
        match = re.match(r"MONITOR_([A-Z]+)__", name)
        if match and match[1].lower() not in _keys(Settings):
            problems.append(f"{name}: unknown section.{did_you_mean(match[1], _keys(Settings))}")
    return problems


def _describe(problem: Any) -> str:
    """One of pydantic's errors, in the words of the configuration."""
    *parents, last = problem["loc"] or [""]
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"]).lstrip(".")
    if problem["type"] != "extra_forbidden":
        return f"{place or 'configuration'}: {problem['msg'].removeprefix('Value error, ')}"
    kind: Any = Settings
    for part in parents:
        # A list or a dict leads to the type of its entries.
        kind = get_args(kind)[-1] if get_args(kind) else _keys(kind)[part]
    return f"{place}: unknown key.{did_you_mean(last, _keys(kind))}"
