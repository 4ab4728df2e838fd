"""An engine's state as messages of a compacted topic, and back.

A key is the MessagePack array [kind, target, fingerprint, group, unit]. The kinds are

    tally     a format byte, the unit's ROSTER row and its tally row
    evidence  a format byte and its evidence row
    kept      a format byte and float32 records
    finding   a packed Finding
    position  a packed Position; one for the partition, written last
"""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np

from monitor.detect.tables import EVIDENCE, KEPT, TALLY, TargetState
from monitor.detect.verdicts import Change
from monitor.diagnose.suspects import Finding, Findings
from monitor.engine import Engine
from monitor.model import Key
from monitor.settings import Settings
from monitor.state import ROSTER, Snapshot
from monitor.store.codec import FORMAT, FormatError, NewerFormat, pack, unpack
from monitor.text import stable_hash

log = logging.getLogger(__name__)

Pair = tuple[bytes, bytes | None]

_encode = msgspec.msgpack.Encoder().encode
_KINDS = ("tally", "evidence", "kept", "finding")
_POSITION_KEY = _encode(("position", "", 0, "", ""))


@dataclass(frozen=True)
class Position:
    topic: str
    offset: int  # of the next input message
    partitions: int  # of the input topic
    last_request: int = -1  # of the operators' commands


def fingerprint(settings: Settings, target: str) -> int:
    """Changes with every setting that changes what a target's counts mean."""
    records, own = settings.records, settings.target(target)
    conditions = sorted((name, condition.above, condition.below) for name, condition in records.active_when.items())
    return stable_hash(repr((own.features, own.alpha, conditions, records.unit, records.group))) & 0x7FFFFFFF


class Checkpoint:
    """What has changed since the last one. Taking it is quick, and ``messages`` may then run in another thread."""

    def __init__(self, engine: Engine, gone: list[tuple[str, str]]) -> None:
        self._settings, self._gone = engine.settings, gone
        self.snapshots = engine.snapshots()
        self._changed: dict[Key, tuple[np.ndarray, np.ndarray, dict[int, np.ndarray | None]]] = {}
        for group, units in engine.groups.items():
            for target in units.targets:
                slots = np.flatnonzero(units.changed)
                kept = {slot: units.documents(KEPT, target).get(slot) for slot in slots.tolist()}
                self._changed[Key(target, group)] = (slots, slots, kept)
            units.changed[:] = False

    def messages(self, findings_before: Findings, findings: Findings, position: Position) -> Iterator[Pair]:
        marks = {target.name: fingerprint(self._settings, target.name) for target in self._settings.targets}
        for group, unit in self._gone:
            yield from (
                (_encode((kind, name, mark, group, unit)), None) for name, mark in marks.items() for kind in _KINDS
            )
        for snapshot in self.snapshots:
            yield from self._unit_messages(snapshot, marks[snapshot.key.target])
        for key, unit in findings_before.keys() | findings.keys():
            finding = findings.get((key, unit))
            if finding is not findings_before.get((key, unit)) and key.target in marks:
                yield (
                    _encode(("finding", key.target, marks[key.target], key.group, unit)),
                    pack(finding) if finding else None,
                )
        yield _POSITION_KEY, pack(position)

    def _unit_messages(self, snapshot: Snapshot, mark: int) -> Iterator[Pair]:
        (target, group), names = snapshot.key, snapshot.names
        counted, judged, kept = self._changed[snapshot.key]
        for kind, slots, tables in (
            ("tally", counted, (snapshot.rows(ROSTER), snapshot.rows(TALLY))),
            ("evidence", judged, (snapshot.rows(EVIDENCE),)),
        ):
            raw = [table.view(np.uint8).reshape(-1, table.itemsize)[slots] for table in tables]
            rows = np.hstack([np.full((len(slots), 1), FORMAT, np.uint8), *raw])
            keys = [_encode((kind, target, mark, group, names[slot])) for slot in slots.tolist()]
            yield from zip(keys, rows.view(f"V{rows.shape[1]}").ravel().tolist(), strict=True)
        for slot, records in kept.items():
            value = None if records is None else bytes([FORMAT]) + records.astype("<f4").tobytes()
            yield _encode(("kept", target, mark, group, names[slot])), value


@dataclass
class Restored:
    engine: Engine
    position: Position | None = None
    findings: Findings = field(default_factory=dict)
    stale_keys: list[bytes] = field(default_factory=list)  # of an earlier configuration
    stale_verdicts: list[Change] = field(default_factory=list)


def compact(latest: dict[bytes, bytes], messages: Iterable[Any]) -> None:
    for message in messages:
        if message.value is None:
            latest.pop(message.key, None)
        else:
            latest[message.key] = message.value


def restore(settings: Settings, latest: dict[bytes, bytes]) -> Restored:
    """Raises FormatError rather than drop a message that it can't read."""
    restored = Restored(Engine(settings))
    marks = {target.name: fingerprint(settings, target.name) for target in settings.targets}
    for raw_key, value in latest.items():
        try:
            kind, target, mark, group, unit = msgspec.msgpack.decode(raw_key, type=tuple[str, str, int, str, str])
            if kind == "position":
                restored.position = unpack(value, Position)
            elif marks.get(target) == mark:
                _restore_one(restored, kind, Key(target, group), unit, value)
            else:
                restored.stale_keys.append(raw_key)
                if kind == "finding":
                    old = unpack(value, Finding)
                    restored.stale_verdicts.append(
                        Change(
                            "closed", Key(target, group), unit, old.reason, old.since, old.since, 0.0, "reconfigured"
                        )
                    )
        except FormatError:
            raise
        except (ValueError, TypeError, IndexError, msgspec.DecodeError) as error:
            raise FormatError(f"the message with the key {raw_key!r} is not unit state: {error}") from None
    for units in restored.engine.groups.values():
        units.records = int(units.roster["heard"].max()) + 1
    return restored


def _restore_one(restored: Restored, kind: str, key: Key, unit: str, value: bytes) -> None:
    if kind == "finding":
        restored.findings[key, unit] = unpack(value, Finding)
        return
    if value[0] > FORMAT or kind not in _KINDS:
        raise NewerFormat(value[0], FORMAT)
    units = restored.engine.units(key.group)
    slot = units.slots[unit] if unit in units.slots else units.add(unit)
    state = TargetState(units, key.target)
    if kind == "tally":
        (units.roster[slot],) = np.frombuffer(value, units.roster.dtype, 1, 1)
        (state.tally[slot],) = np.frombuffer(value, state.tally.dtype, offset=1 + units.roster.itemsize)
    elif kind == "evidence":
        (state.evidence[slot],) = np.frombuffer(value, state.evidence.dtype, offset=1)
    else:
        state.kept[slot] = np.frombuffer(value, "<f4", offset=1).reshape(
            -1, len(restored.engine.settings.target(key.target).fields)
        )
