"""All the sections together, and what follows from several of them."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

from pydantic import (
    Field,
    model_validator,
)
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from monitor.settings.alerts import Alerts
from monitor.settings.daemon import Http, Kafka, Limits, Log
from monitor.settings.input import FieldSettings, Files, Maintenance, Messages, Records
from monitor.settings.learning import ModelSettings, Target, Training, Verdicts
from monitor.settings.patterns import FIELD
from monitor.settings.values import Name
from monitor.text import canonical

_RULES = {"tolerance": None, "limit": None, "alert": True}  # of a field, with their defaults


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
    maintenance: Maintenance = Maintenance()
    targets: list[Target] = Field(min_length=1)
    model: ModelSettings = ModelSettings()
    training: Training = Training()
    verdicts: Verdicts = Verdicts()
    alerts: Alerts = Alerts()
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

    @model_validator(mode="after")
    def _some_pattern_gives_the_field(self) -> Self:
        if self.records.names and FIELD not in self.records.names + (self.files.unit or ""):
            raise ValueError(f"records.names needs {FIELD}, for the part of a name that gives the sensor")
        return self

    @model_validator(mode="after")
    def _kinds_of_field_agree(self) -> Self:
        turns = {name: turn for name in self.fields if (turn := self.field(name).angle)}
        text_fields = self.text_fields
        for name in text_fields:
            condition = self.records.active_when.get(name)
            if (
                name in turns
                or any(name == target.name for target in self.targets)
                or (condition and not condition.equals)
            ):
                raise ValueError(f"{name!r} holds text, so it can be no target or angle, nor `above` or `below`")
        self.targets = [target.knowing(turns, text_fields) for target in self.targets]
        return self

    @property
    def text_fields(self) -> list[str]:
        """Those of the ``fields`` that hold the names of modes."""
        conditions = self.records.active_when.items()
        compared = [name for name, own in conditions if any(isinstance(value, str) for value in own.equals)]
        return [name for name in self.fields if name in compared or self.field(name).text]

    def with_fields(self, keys: Mapping[str, Mapping[str, Any]]) -> "Settings":
        """With more ``keys`` in some fields' sections, for what the data shows and the configuration does not say."""
        sections = {name: self.field(name).model_copy(update=own) for name, own in keys.items()}
        settings = self.model_copy(update={"field_sections": self.field_sections | sections})
        settings.targets = [target.knowing(target.turns, settings.text_fields) for target in self.targets]
        return settings

    @property
    def fields(self) -> list[str]:
        """Every field that is read as a number or a mode, in the order of a Batch's columns."""
        of_targets = [name for target in self.targets for name in target.fields]
        return list(dict.fromkeys([*of_targets, *self.records.active_when]))

    @property
    def label_fields(self) -> list[str]:
        """The fields that say whose record it is, and from when."""
        records = self.records
        return [name for name in (records.unit, records.group, records.cycle, *records.time) if name]

    def field(self, name: str) -> FieldSettings:
        """The field's section. Several spellings of its name add up, since variables arrive in lower case."""
        keys: dict[str, Any] = {}
        for spelling, section in self.field_sections.items():
            if spelling == name or (canonical(spelling) == canonical(name) and self._is_spelling(spelling, name)):
                given = section.model_dump(exclude_defaults=True, by_alias=False)
                keys |= {key: getattr(section, key) for key in given}
        return FieldSettings().model_copy(update=keys)

    def _is_spelling(self, spelling: str, name: str) -> bool:
        """As with columns, an exact match rules out the looser ones."""
        if spelling in self.fields or spelling in self.label_fields:
            return spelling == name
        return canonical(spelling) == canonical(name)

    def unused_field_sections(self) -> list[str]:
        records = self.records
        used = [
            *self.fields,
            *self.label_fields,
            *records.keep_when,
            records.signal or "",
            records.value or "",
            records.elapsed or "",
        ]
        return [own for own in self.field_sections if not any(self._is_spelling(own, name) for name in used)]

    def hold(self, name: str) -> float:
        """For how many seconds a reading of the field stands in for later ones."""
        own = self.field(name).hold
        if own is not None:
            return own
        return self.records.hold or 0.0

    @property
    def assembles(self) -> bool:
        """Whether records are put together from readings. Otherwise a row is a record."""
        holds = [self.records.hold, *(section.hold for section in self.field_sections.values())]
        return self.records.signal is not None or any(hold is not None for hold in holds)

    def measures(self, names: Iterable[str]) -> dict[str, str]:
        """The units of measure of those of these fields that have one."""
        return {name: measure for name in names if (measure := self.field(name).measure)}

    def without_rules(self) -> dict[str, Any]:
        """As a document, but for what decides which faults alert. No model and no verdict rests on that."""
        names = dict.fromkeys([*self.fields, *self.label_fields, *self.records.keep_when])
        fields = {name: self.field(name).model_dump(exclude=set(_RULES)) for name in names}
        return self.model_dump(exclude={"field_sections", "alerts"}) | {"fields": fields}

    def adopt_rules(self, other: "Settings") -> None:
        """Takes just that from the ``other``. It changes this object, so that all who hold it follow."""
        sections = {name: section.model_copy(update=_RULES) for name, section in self.field_sections.items()}
        for name in self.fields:
            rules = {key: getattr(other.field(name), key) for key in _RULES}
            sections[name] = sections.get(name, FieldSettings()).model_copy(update=rules)
        self.field_sections = sections
        self.alerts = other.alerts

    def without_training(self) -> Self:
        return self.model_copy(update={"training": self.training.model_copy(update={"enabled": False})})

    def target(self, name: str) -> Target:
        return next(target for target in self.targets if target.name == name)
