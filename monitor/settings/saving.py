"""Writes the configuration that goes with a model."""

import logging
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import SecretStr

from monitor.settings.whole import Settings

log = logging.getLogger(__name__)

SAVED_FILE = "monitor.toml"

_HEADING = "# Written with the model beside it. To keep your own changes, remove this line."


def as_toml(settings: Settings) -> str:
    """What differs from the defaults. Models are passed around, so a section that holds a secret is left out."""
    document = settings.model_dump(exclude_defaults=True)
    secret = [
        name for name, keys in document.items() if isinstance(keys, dict) and SecretStr in map(type, keys.values())
    ]
    notes = "".join(f"# [{name}] is left out, since it holds a secret.\n" for name in secret)
    return notes + tomli_w.dumps(_plain({name: keys for name, keys in document.items() if name not in secret}))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return str(value.absolute()) if isinstance(value, Path) else value


def save_settings(directory: Path, settings: Settings) -> None:
    """It never replaces a file that someone has written."""
    path = directory / SAVED_FILE
    if path.exists() and not path.read_bytes().startswith(_HEADING.encode()):
        log.info("%s is your own, and stays as it is", path)
    else:
        path.write_text(f"{_HEADING}\n{as_toml(settings)}", "utf-8")
