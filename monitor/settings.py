"""The configuration: a TOML file, overridden by variables such as MONITOR_KAFKA__BOOTSTRAP_SERVERS."""

import logging
import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    StringConstraints,
    ValidationError,
    model_validator,
)
from pydantic_settings import BaseSettings, NoDecode, PydanticBaseSettingsSource, SettingsConfigDict, SettingsError

from monitor.errors import InputError, did_you_mean
from monitor.text import canonical, read_text

log = logging.getLogger(__name__)

# A target with `memory` has one average of each feature for each of these. ingest/memory.py gives their lengths.
MEMORY_SPANS = ("short", "medium", "long")

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}


def _duration(value: Any) -> Any:
    if isinstance(value, str):
        match = re.fullmatch(r"(\d+\.?\d*)\s*(ms|s|min|m|h|d|w)?", value.strip().lower())
        if not match:
            raise ValueError('expected seconds, or a duration such as "90s", "30m", "12h" or "7d"')
        return float(match[1]) * _SECONDS[match[2] or "s"]
    return value


def _names(value: Any) -> Any:
    if isinstance(value, str):
        return tomllib.loads(f"names = {value}")["names"] if value.startswith('["') else [value]
    return value


def _numbers(value: Any) -> Any:
    """A list, from one number or from the text of a variable."""
    if isinstance(value, str):
        return [part for part in value.strip("[] ").split(",") if part.strip()]
    return value if isinstance(value, list | tuple) else [value]


def _one_or_several(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _web_address(url: str) -> str:
    parts = urlsplit(url)
    if parts.username or parts.password:
        raise ValueError("give the credentials as registry_username and registry_password, so that no log shows them")
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or "," in url:
        raise ValueError('expected one address, such as "https://registry.example.com"')
    return url.rstrip("/")


def _name_or_list(value: Any) -> Any:
    """A variable gives a list as JSON, and one name as it is."""
    return _names(value) if isinstance(value, str) and value.startswith("[") else value


def _joined(value: Any) -> Any:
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
Topic = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9._-]{1,200}$")]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True, validate_default=True)


class Condition(Section):
    above: float | None = None
    below: float | None = None

    @model_validator(mode="after")
    def _can_hold(self) -> Self:
        if self.above is None and self.below is None:
            raise ValueError("give `above`, `below` or both")
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise ValueError("no value is above `above` and below `below`")
        return self


class Match(Section):
    """A condition of `records.keep_when`."""

    equals: Annotated[list[str | int | float | bool], BeforeValidator(_one_or_several)] = Field(min_length=1)


class Records(Section):
    unit: Name | None = None
    time: Annotated[list[Name], NoDecode, BeforeValidator(_names)] = []
    cycle: Name | None = None
    group: Name | None = None
    active_when: dict[Name, Condition] = {}
    keep_when: dict[Name, Match] = {}
    cycle_gap: Duration = 1800
    timezone: Annotated[str, AfterValidator(_zone)] = "UTC"
    date_order: Literal["day_first", "month_first", "year_first"] | None = None
    epoch_unit: Literal["s", "ms", "us", "ns", "spreadsheet"] | None = None
    decimal: Literal[".", ","] | None = None
    hold: Hold | None = None
    missing: Codes = []
    signal: Name | None = None
    value: Name | None = None
    close_after: Duration = 10

    @model_validator(mode="after")
    def _signal_has_value(self) -> Self:
        if (self.signal is None) != (self.value is None):
            raise ValueError("give both `signal` and `value`: the fields that hold a reading's name and its value")
        return self


class FieldSettings(Section):
    """A `[fields.NAME]` section."""

    model_config = ConfigDict(serialize_by_alias=True)

    sources: Annotated[list[Name], NoDecode, BeforeValidator(_names)] = Field(default=[], alias="from")
    hold: Hold | None = None
    missing: Codes = []
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _range_is_not_empty(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("`min` is more than `max`")
        return self


class Files(Section):
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    delimiter: Annotated[str, StringConstraints(min_length=1, max_length=1)] | None = None
    sheet: str | None = None


class Messages(Section):
    format: Literal["auto", "json", "avro", "protobuf", "influx"] = "auto"
    root: Name | None = None
    schema_file: Path | None = None
    message_type: Name | None = None
    registry_url: Annotated[str, AfterValidator(_web_address)] | None = None
    registry_username: str | None = None
    registry_password: SecretStr | None = None
    registry_password_file: Path | None = None
    registry_ca_file: Path | None = None
    registry_cert_file: Path | None = None
    registry_key_file: Path | None = None

    @model_validator(mode="after")
    def _schemas_have_one_source(self) -> Self:
        if self.registry_url and self.schema_file:
            raise ValueError("give registry_url or schema_file, and not both")
        if self.format in ("avro", "protobuf") and not (self.registry_url or self.schema_file):
            raise ValueError(f'format = "{self.format}" needs registry_url or schema_file')
        if self.format in ("json", "influx") and self.schema_file:
            raise ValueError(f'format = "{self.format}" takes no schema_file')
        if bool(self.registry_username) != bool(self.registry_password or self.registry_password_file):
            raise ValueError("registry_username goes with registry_password or registry_password_file")
        return self


def average_name(field: str, span: str) -> str:
    return f"{field} ({span} average)"


class Target(Section):
    name: Name
    # Sorted, so that their order in the file changes no model and no state.
    features: Annotated[list[Name], AfterValidator(sorted)] = Field(min_length=1, max_length=63)
    alpha: float = Field(default=0.01, ge=1e-5, le=0.5)
    memory: bool = False

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if repeated := [name for name in self.fields if self.fields.count(name) > 1]:
            raise ValueError(f"{repeated[0]!r} stands twice among the target and its features")
        return self

    @property
    def fields(self) -> list[str]:
        """The fields that are read for this target: its features, then itself."""
        return [*self.features, self.name]

    @property
    def inputs(self) -> list[str]:
        """The model's input columns: the features, then with `memory` their averages, span by span."""
        spans = MEMORY_SPANS if self.memory else ()
        return [*self.features, *(average_name(feature, span) for span in spans for feature in self.features)]

    @property
    def input_fields(self) -> list[str]:
        """For each of the ``inputs``, the field that it is or that it averages."""
        return self.features * (len(self.inputs) // len(self.features))


class ModelSettings(Section):
    learner: str = "auto"
    parameters: dict[str, Any] = {}
    method: Literal["calibrated", "plain"] = "calibrated"
    n_bootstrap: int = Field(default=30, ge=2, le=1000)
    seed: int = Field(default=0, ge=0, lt=2**32)


class Training(Section):
    enabled: bool = True
    every: Duration = 7 * 86400
    every_records: int | None = Field(default=None, ge=100)
    warmup_records: int = Field(default=10_000, ge=100)
    sample_records: int = Field(default=100_000, ge=1000)
    processes: int = Field(default=1, ge=1)
    timeout: Duration = 3600

    @model_validator(mode="after")
    def _warmup_fits(self) -> Self:
        if self.warmup_records > self.sample_records:
            raise ValueError("warmup_records is more than sample_records, so the warm-up could never end")
        return self


class Verdicts(Section):
    false_per_1000_hours: float = Field(default=0.1, gt=0, le=1000)
    clear_after: Duration = 1800
    recent: Duration = 8 * 3600


class Kafka(Section):
    bootstrap_servers: Annotated[str, BeforeValidator(_joined)] = "127.0.0.1:9092"
    topic: Annotated[Topic | list[Topic], NoDecode, BeforeValidator(_name_or_list)] = "fleet-records"
    group_id: Topic = "fleet-monitor"
    start_from: Literal["earliest", "latest"] = "earliest"
    guarantee: Literal["exactly_once", "at_least_once"] = "exactly_once"
    commit_interval: Duration = 0.5
    session_timeout: Duration = 10
    compression: Literal["snappy", "gzip", "lz4", "zstd", "none"] = "snappy"
    create_topics: bool = True
    partitions: int = Field(default=6, ge=1)
    replication_factor: int | None = Field(default=None, ge=1)
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password: SecretStr | None = None
    key_password_file: Path | None = None
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = "PLAIN"
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    oauth_token_url: Annotated[str, StringConstraints(pattern=r"^https?://\S+$")] | None = None
    oauth_client_id: str | None = None
    oauth_client_secret: SecretStr | None = None
    oauth_client_secret_file: Path | None = None
    oauth_scope: str | None = None
    oauth_token_command: Annotated[list[str], NoDecode, BeforeValidator(_names)] = []
    oauth_extensions: dict[str, str] = {}

    @property
    def topics(self) -> list[str]:
        """The input topics."""
        return [self.topic] if isinstance(self.topic, str) else self.topic

    @model_validator(mode="after")
    def _distinct_topics(self) -> Self:
        if not self.topics or len(set(self.topics)) < len(self.topics):
            raise ValueError("topic must be a name, or a list of different names")
        return self

    @model_validator(mode="after")
    def _one_source_of_tokens(self) -> Self:
        sources = bool(self.oauth_token_url) + bool(self.oauth_token_command)
        if self.sasl_mechanism != "OAUTHBEARER" or "SASL" not in self.security_protocol:
            if sources:
                raise ValueError('the oauth keys need security_protocol = "SASL_SSL", sasl_mechanism = "OAUTHBEARER"')
        elif sources != 1:
            raise ValueError("OAUTHBEARER needs either oauth_token_url or oauth_token_command")
        has_secret = self.oauth_client_secret or self.oauth_client_secret_file
        if self.oauth_token_url and not (self.oauth_client_id and has_secret):
            raise ValueError("oauth_token_url needs oauth_client_id, and oauth_client_secret or its file")
        return self

    @model_validator(mode="after")
    def _credentials_match_protocol(self) -> Self:
        needs_password = "SASL" in self.security_protocol and self.sasl_mechanism != "OAUTHBEARER"
        if needs_password and not (self.username and (self.password or self.password_file)):
            raise ValueError(f"{self.security_protocol} needs username, and password or password_file")
        if "SASL" not in self.security_protocol and self.username:
            raise ValueError('username needs security_protocol = "SASL_SSL" or "SASL_PLAINTEXT"')
        if "SSL" not in self.security_protocol and (self.ca_file or self.cert_file):
            raise ValueError('ca_file and cert_file need security_protocol = "SSL" or "SASL_SSL"')
        return self


class Http(Section):
    host: str = "127.0.0.1"
    port: int = Field(default=9350, ge=0, le=65535)


class Limits(Section):
    message_bytes: int = Field(default=1_000_000, ge=100, le=16_000_000)
    nesting: int = Field(default=32, ge=2, le=200)
    name_length: int = Field(default=200, ge=1, le=10_000)
    groups: int = Field(default=32, ge=1)
    units: int = Field(default=50_000, ge=1)
    exported_units: int = Field(default=10_000, ge=0)
    expire_after: Duration = 90 * 86400


class Log(Section):
    level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(lambda x: str(x).lower())] = "info"
    format: Literal["text", "json"] = "text"


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="MONITOR_",
        env_prefix_target="all",
        env_nested_delimiter="__",
        extra="forbid",
        hide_input_in_errors=True,
        serialize_by_alias=True,
    )

    records: Records = Records()
    field_sections: dict[Name, FieldSettings] = Field(default={}, alias="fields")
    files: Files = Files()
    messages: Messages = Messages()
    targets: list[Target] = Field(min_length=1)
    model: ModelSettings = ModelSettings()
    training: Training = Training()
    verdicts: Verdicts = Verdicts()
    kafka: Kafka = Kafka()
    http: Http = Http()
    limits: Limits = Limits()
    log: Log = Log()

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return env_settings, init_settings

    @model_validator(mode="after")
    def _distinct_targets(self) -> Self:
        names = [target.name for target in self.targets]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"the target {repeated[0]!r} is configured twice")
        return self

    @property
    def fields(self) -> list[str]:
        """Every numeric field that is read, in the order of a Batch's columns."""
        return list(dict.fromkeys([*(name for t in self.targets for name in t.fields), *self.records.active_when]))

    @property
    def label_fields(self) -> list[str]:
        """The fields that say whose record it is, and from when."""
        records = self.records
        return [name for name in (records.unit, records.group, records.cycle, *records.time) if name]

    def field(self, name: str) -> FieldSettings:
        """The field's section. Several spellings of its name add up, since variables arrive in lower case."""
        keys: dict[str, Any] = {}
        for spelling, section in self.field_sections.items():
            if self._is_spelling(spelling, name):
                keys |= {
                    key: getattr(section, key) for key in section.model_dump(exclude_defaults=True, by_alias=False)
                }
        return FieldSettings().model_copy(update=keys)

    def _is_spelling(self, spelling: str, name: str) -> bool:
        """As with columns, an exact match rules out the looser ones."""
        if spelling in self.fields or spelling in self.label_fields:
            return spelling == name
        return canonical(spelling) == canonical(name)

    def unused_field_sections(self) -> list[str]:
        records = self.records
        used = [*self.fields, *self.label_fields, *records.keep_when, records.signal or "", records.value or ""]
        return [own for own in self.field_sections if not any(self._is_spelling(own, name) for name in used)]

    def hold(self, name: str) -> float:
        """For how many seconds a reading of the field stands in for later ones."""
        own = self.field(name).hold
        return own if own is not None else self.records.hold or 0.0

    @property
    def assembles(self) -> bool:
        """Whether records are put together from readings. Otherwise a row is a record."""
        holds = [self.records.hold, *(section.hold for section in self.field_sections.values())]
        return self.records.signal is not None or any(hold is not None for hold in holds)

    def without_training(self) -> Self:
        return self.model_copy(update={"training": self.training.model_copy(update={"enabled": False})})

    def target(self, name: str) -> Target:
        return next(target for target in self.targets if target.name == name)


def load_settings(path: Path) -> Settings:
    try:
        document = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    problems = _unknown_variables()
    # BaseSettings takes such keywords as instructions to itself.
    problems += [f"{key}: unknown key." for key in document if key.startswith("_")]
    try:
        if not problems:
            settings = Settings(**document)
    except ValidationError as error:
        problems = [_describe(problem) for problem in error.errors()]
    except SettingsError as error:
        problems = [f"a MONITOR_ variable is not valid JSON: {error}"]
    if problems:
        heading = f"{path} (with any MONITOR_ variables) is not a valid configuration:"
        raise InputError("\n  ".join([heading, *problems]))
    for name in settings.unused_field_sections():
        log.warning("[fields.%s] has no effect: nothing uses that field.%s", name, did_you_mean(name, settings.fields))
    return settings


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
