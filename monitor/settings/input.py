"""The sections that say how records are read."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    StringConstraints,
    model_validator,
)

from monitor.settings.alerts import Limit, Tolerance
from monitor.settings.patterns import checked_pattern
from monitor.settings.values import (
    Codes,
    Duration,
    Encoding,
    Hold,
    Name,
    Names,
    Number,
    Section,
    TimeZone,
    WebAddress,
    list_of_text,
    one_or_several,
)

Pattern = Annotated[Name, AfterValidator(checked_pattern)]
Choices = Annotated[list[str | int | float | bool], BeforeValidator(one_or_several)]


class Condition(Section):
    above: float | None = None
    below: float | None = None
    equals: Choices = []

    @model_validator(mode="after")
    def _can_hold(self) -> Self:
        if bool(self.equals) == (self.above is not None or self.below is not None):
            raise ValueError("give `above`, `below` or both, or else `equals`")
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise ValueError("no value is above `above` and below `below`")
        return self


class Match(Section):
    """A condition of `records.keep_when`."""

    equals: Choices = Field(min_length=1)


class Records(Section):
    unit: Name | None = None
    time: Names = []
    cycle: Name | None = None
    group: Name | None = None
    active_when: dict[Name, Condition] = {}
    keep_when: dict[Name, Match] = {}
    cycle_gap: Duration = 1800
    timezone: TimeZone = "UTC"
    date_order: Literal["day_first", "month_first", "year_first"] | None = None
    epoch_unit: Literal["s", "ms", "us", "ns", "spreadsheet", "digits"] | None = None
    decimal: Literal[".", ","] | None = None
    hold: Hold | None = None
    missing: Codes = []
    signal: Name | None = None
    value: Name | None = None
    close_after: Duration = 10
    names: Pattern | None = None
    elapsed: Name | None = None

    @model_validator(mode="after")
    def _signal_has_value(self) -> Self:
        if (self.signal is None) != (self.value is None):
            raise ValueError("give both `signal` and `value`: the fields that hold a reading's name and its value")
        return self


class FieldSettings(Section):
    """A `[fields.NAME]` section."""

    model_config = ConfigDict(serialize_by_alias=True)

    sources: Names = Field(default=[], alias="from")
    hold: Hold | None = None
    missing: Codes = []
    min: Number | None = None
    max: Number | None = None
    angle: Annotated[Number, Field(gt=0)] | None = None
    text: bool = False
    measure: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=20)] | None = None
    tolerance: Tolerance | None = None
    limit: Limit | None = None
    alert: bool = True

    @model_validator(mode="after")
    def _range_is_not_empty(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("`min` is more than `max`")
        return self


class Files(Section):
    encoding: Encoding | None = None
    delimiter: Annotated[str, StringConstraints(min_length=1, max_length=1)] | None = None
    sheet: str | None = None
    unit: Pattern | None = None
    unit_note: Name | None = None


class Maintenance(Section):
    """`unit`, `time`, `end`, `note`, `kind` and `part` name the log's columns."""

    file: Path | None = None
    unit: Name = "unit"
    time: Name = "time"
    end: Name | None = None
    note: Name | None = None
    kind: Name | None = None
    failures: Annotated[list[str | int], BeforeValidator(list_of_text)] = []
    part: Name | None = None
    parts: dict[str, Names] = {}
    before: Hold = 30 * 86400
    date_order: Literal["day_first", "month_first", "year_first"] | None = None
    sheet: str | None = None

    @model_validator(mode="after")
    def _columns_have_their_values(self) -> Self:
        if bool(self.kind) != bool(self.failures):
            raise ValueError("give both `kind` and `failures`: a column, and those of its values that mean a failure")
        if bool(self.part) != bool(self.parts):
            raise ValueError("give both `part` and `parts`: a column, and the fields of each of its values")
        return self


_HeaderName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9_-]+$")]
_HeaderValue = Annotated[str, StringConstraints(pattern=r"^[ -~]+$")]


class Messages(Section):
    format: Literal["auto", "json", "avro", "protobuf", "influx"] = "auto"
    root: Name | None = None
    schema_file: Path | None = None
    message_type: Name | None = None
    registry_url: WebAddress | None = None
    registry_username: str | None = None
    registry_password: SecretStr | None = None
    registry_password_file: Path | None = None
    registry_token: SecretStr | None = None
    registry_token_file: Path | None = None
    registry_headers: dict[_HeaderName, _HeaderValue] = {}
    registry_subject: Name | None = None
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
        if self.registry_username and (self.registry_token or self.registry_token_file):
            raise ValueError("give registry_username or a token, and not both")
        return self
