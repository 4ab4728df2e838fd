"""A proposed configuration, and its text."""

import json
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from monitor.propose.layout import Layout
from monitor.settings import Files
from monitor.settings.patterns import UNIT

_WIDTH = 118
_DEFAULT_KAFKA = {"bootstrap_servers": "127.0.0.1:9092", "topic": "fleet-records"}
_TIME_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1, "ms": 0.001}

Keys = Mapping[str, Any]


@dataclass(frozen=True)
class ProposedTarget:
    name: str
    features: list[str]
    memory: bool
    twin: str | None = None  # a feature that reads all but the same


@dataclass(frozen=True)
class Proposal:
    layout: Layout
    files: Files
    targets: list[ProposedTarget]
    alpha: float
    activity: tuple[str, float] | None  # a field, and the value above which a unit is active
    hold: float | None
    own_holds: dict[str, float]  # of the fields that need longer
    codes: dict[str, list[float]]  # by field
    angles: dict[str, float]  # by field, a full turn
    modes: list[str]  # the features that hold text
    measures: dict[str, str]  # by field
    doubts: list[str]  # about the unit and the time
    notes: list[str]  # what was left out and why, and what to check

    def toml(self, records: Keys | None = None, sections: Mapping[str, Keys] | None = None) -> str:
        """``records`` adds or replaces keys of [records], and None drops one. ``sections`` adds whole sections.

        A section "fields" has the keys for each field, which join the proposed ones.
        """
        sections = {"files": self.files.model_dump(exclude_none=True), "kafka": _DEFAULT_KAFKA, **(sections or {})}
        lines = [line for doubt in self.doubts for line in _comment(f"CHECK: {doubt}")]
        lines += ["# Proposed by `monitor init`. It works as it is, but you know your machines: check it."]
        lines += ["", "[records]", *self._records(records or {})]
        for name, keys in self._fields(sections.pop("fields", {})).items():
            lines += ["", f"[fields.{_key(name)}]", *keys.values()]
        for target in self.targets:
            lines += ["", *self._target(target)]
        for name, section in sections.items():
            if section:
                lines += ["", f"[{name}]", *(_line(key, value) for key, value in section.items())]
        lines.append("")
        lines += [line for note in self.notes for line in _comment(note)]
        return "\n".join(lines).rstrip() + "\n"

    def _records(self, given: Keys) -> list[str]:
        layout = self.layout
        lines = {
            "unit": '# unit = "tail"  # not found, so each file is a unit',
            "time": '# time = "timestamp"  # not found, so a row is a second',
            "cycle": '# cycle = "flight"  # not found, so a gap starts a cycle',
            "group": '# group = "type"  # one model for each value',
            "active_when": "# active_when = { FIELD = { above = 0 } }  # set it if units stop, or stops may alert",
        }
        time = layout.time[0] if len(layout.time) == 1 else layout.time
        found = {
            "unit": layout.unit,
            "time": time,
            "cycle": layout.cycle,
            "signal": layout.signal,
            "value": layout.value,
            "names": layout.names,
            "epoch_unit": layout.epoch_unit,
            "elapsed": layout.elapsed,
        }
        if self.files.unit or self.files.unit_note or UNIT in (layout.names or ""):
            del lines["unit"]
        if layout.timezone:
            lines["timezone"] = _line("timezone", layout.timezone, "the likeliest, going by the files")
        lines |= {key: _line(key, value) for key, value in found.items() if value}
        if layout.date_order_unknown:
            lines["date_order"] = _line("date_order", "day_first", 'or "month_first": the dates do not tell')
        if self.activity:
            name, least = self.activity
            lines["active_when"] = f"active_when = {{ {_value(name)} = {{ above = {least:g} }} }}  # others are idle"
        if self.hold is not None:
            lines["hold"] = _line("hold", _duration(self.hold), "the sensors are not all read at once")
        for key, value in given.items():
            lines[key] = "" if value is None else _line(key, value)
        return list(filter(None, lines.values()))

    def _fields(self, given: Mapping[str, Keys]) -> dict[str, dict[str, str]]:
        """The lines of each field's section, by key."""
        fields: dict[str, dict[str, str]] = {}
        for name, codes in self.codes.items():
            fields[name] = {"missing": _line("missing", codes, "repeated, and far from all its other values")}
        for name, hold in self.own_holds.items():
            fields.setdefault(name, {})["hold"] = _line("hold", _duration(hold), "it is read less often")
        for name, turn in self.angles.items():
            fields.setdefault(name, {})["angle"] = _line("angle", turn, "a full turn")
        for name, measure in self.measures.items():
            fields.setdefault(name, {})["measure"] = _line("measure", measure)
        for name in self.modes:
            fields.setdefault(name, {})["text"] = _line("text", True, "it names the mode of operation")
        for name, keys in given.items():
            fields.setdefault(name, {}).update({key: _line(key, value) for key, value in keys.items()})
        return fields

    def _target(self, target: ProposedTarget) -> list[str]:
        lines = ["[[targets]]", _line("name", target.name), _line("features", target.features)]
        if target.memory:
            lines.append(_line("memory", True, "it follows its features with a lag"))
        return [*lines, _line("alpha", self.alpha)]


def _comment(text: str) -> list[str]:
    printable = "".join(character if character.isprintable() else " " for character in text)
    return textwrap.wrap(printable, _WIDTH, initial_indent="# ", subsequent_indent="#   ")


def _line(key: str, value: Any, comment: str = "") -> str:
    return f"{_key(key)} = {_value(value)}" + (f"  # {comment}" if comment else "")


def _key(name: str) -> str:
    bare = name.isascii() and name.replace("_", "").replace("-", "").isalnum()
    return name if bare else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_line(key, own) for key, own in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return json.dumps(value, ensure_ascii=False, default=str).replace("\x7f", "\\u007f")


def _duration(seconds: float) -> str:
    """Rounded up to a whole number of the largest unit of which there are two."""
    unit = next((unit for unit, length in _TIME_UNITS.items() if seconds >= 1.99 * length), "ms")
    return f"{math.ceil(round(seconds / _TIME_UNITS[unit], 2))}{unit}"
