"""The kinds of value that settings have, as a TOML file or a variable writes them."""

import re
import tomllib
from typing import Annotated, Any
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
)
from pydantic_settings import NoDecode

_TOPIC_PATTERN = r"^[A-Za-z0-9._-]{1,200}$"
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}


def _duration(value: Any) -> Any:
    if isinstance(value, str):
        match = re.fullmatch(r"(\d+\.?\d*)\s*(ms|s|min|m|h|d|w)?", value.strip().lower())
        if not match:
            raise ValueError('expected seconds, or a duration such as "90s", "30m", "12h" or "7d"')
        return float(match[1]) * _SECONDS[match[2] or "s"]
    return value


def list_of_text(value: Any) -> Any:
    """A list, from one text or from a variable that holds a list."""
    if isinstance(value, str):
        is_list = re.match(r'\[\s*"', value)
        return tomllib.loads(f"names = {value}")["names"] if is_list else [value]
    return value


def _numbers(value: Any) -> Any:
    """A list, from one number or from the text of a variable."""
    if isinstance(value, str):
        return [part for part in value.strip("[] ").split(",") if part.strip()]
    return one_or_several(value)


def one_or_several(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _web_address(url: str) -> str:
    parts = urlsplit(url)
    if parts.username or parts.password:
        raise ValueError("give the credentials as registry_username and registry_password, so that no log shows them")
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or "," in url:
        raise ValueError('expected one address, such as "https://registry.example.com"')
    return url.rstrip("/")


def topic_or_topics(value: Any) -> Any:
    """One name stays as it is. Left to pydantic, a mistake would be reported once for each of the two forms."""
    names = list_of_text(value)
    if not isinstance(names, list) or not names:
        raise ValueError('expected a name, or a list of different names such as ["site-a", "site-b"]')
    for name in names:
        if not isinstance(name, str) or not re.fullmatch(_TOPIC_PATTERN, name):
            raise ValueError(f"{name!r} is not a topic's name, which has only letters, digits, '.', '_' and '-'")
        if names.count(name) > 1:
            raise ValueError(f"expected different names, but {name!r} stands twice")
    return value if names == [value] else names


def comma_separated(value: Any) -> Any:
    return ",".join(map(str, value)) if isinstance(value, list) else value


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'{name!r} is not a time zone such as "Europe/Paris"') from None
    return name


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError(f'{name!r} is not an encoding such as "cp1250"') from None
    return name


Duration = Annotated[float, BeforeValidator(_duration), Field(gt=0, allow_inf_nan=False)]
Hold = Annotated[float, BeforeValidator(_duration), Field(ge=0, allow_inf_nan=False)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Codes = Annotated[list[Number], NoDecode, BeforeValidator(_numbers)]
Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]
Names = Annotated[list[Name], NoDecode, BeforeValidator(list_of_text)]
TimeZone = Annotated[str, AfterValidator(_zone)]
Encoding = Annotated[str, AfterValidator(_encoding)]
WebAddress = Annotated[str, AfterValidator(_web_address)]
Topic = Annotated[str, StringConstraints(pattern=_TOPIC_PATTERN)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True, validate_default=True)
