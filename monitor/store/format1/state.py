"""Reads format 1's state topic, which had messages for each unit and target.

A key is the MessagePack array [kind, target, fingerprint, group, unit]. The kinds are

    tally     a format byte, the unit's ROSTER row and its tally row
    evidence  a format byte and its evidence row
    kept      records of a unit under suspicion, which are gathered anew
    finding   the suspects of an open verdict
    position  the place in the input; one for the partition
"""

from collections import defaultdict
from typing import NamedTuple

import msgspec
import numpy as np

from monitor.settings import Settings, Target
from monitor.store.catalogue import stored_documents, stored_tables
from monitor.store.codec import pack
from monitor.store.format1 import tables
from monitor.store.layout import FoundGroup, FoundTable, Label
from monitor.text import stable_hash

# The fingerprint hashed alpha too, which no longer drops any state. These are tried in case it has been changed.
_LIKELY_ALPHAS = [float(f"{digits}e-{power}") for digits in range(10, 100) for power in range(2, 7)]

_Messages = dict[str, dict[str, bytes]]  # by kind and unit


class _Key(NamedTuple):
    kind: str
    target: str
    fingerprint: int
    group: str
    unit: str


def is_format_1(key: bytes) -> bool:
    try:
        return msgspec.msgpack.decode(key, type=_Key).kind in ("tally", "evidence", "kept", "finding", "position")
    except msgspec.DecodeError:
        return False


def read_format_1(settings: Settings, latest: dict[bytes, bytes]) -> tuple[bytes | None, dict[str, FoundGroup]]:
    """The position and the groups. Messages of other formats are passed over."""
    position = None
    found: dict[str, dict[tuple[str, int], _Messages]] = defaultdict(dict)
    for raw_key in filter(is_format_1, latest):
        key = msgspec.msgpack.decode(raw_key, type=_Key)
        if key.kind == "position":
            position = latest[raw_key]
        else:
            messages = found[key.group].setdefault((key.target, key.fingerprint), defaultdict(dict))
            messages[key.kind][key.unit] = latest[raw_key]
    groups = {group: _read_group(settings, group, by_target) for group, by_target in found.items()}
    return position, {group: stored for group, stored in groups.items() if stored.names}


def _fingerprints(settings: Settings, target: Target) -> set[int]:
    records = settings.records
    conditions = sorted((name, condition.above, condition.below) for name, condition in records.active_when.items())
    return {
        stable_hash(repr((target.inputs, alpha, conditions, records.unit, records.group))) & 0x7FFFFFFF
        for alpha in (target.alpha, *_LIKELY_ALPHAS)
    }


def _read_group(settings: Settings, group: str, by_target: dict[tuple[str, int], _Messages]) -> FoundGroup:
    names = sorted({unit for messages in by_target.values() for unit in messages["tally"]})
    valid = {(target.name, mark) for target in settings.targets for mark in _fingerprints(settings, target)}
    schemas = [*stored_tables(settings), *stored_documents(settings)]
    meanings = {(schema.name, target): Label.of(schema, settings, target).meaning for schema, target in schemas}

    def label(name: str, target: str, applies: bool = True) -> Label:
        """What the fingerprint vouches for has today's meaning."""
        return Label(name, target, 1, meanings.get((name, target), "") if applies else "")

    roster = np.zeros(len(names), tables.ROSTER)
    rows = {place: _read_rows(names, messages, roster) for place, messages in by_target.items() if messages["tally"]}
    stored = FoundGroup(names, [FoundTable(label("roster", ""), tables.columns_of(roster))], {})
    for (target, mark), (tally, evidence) in rows.items():
        for name, columns in tables.target_tables(roster, tally, evidence).items():
            stored.tables.append(FoundTable(label(name, target, (target, mark) in valid), columns))

    current = {target: (target, mark) for target, mark in rows.keys() & valid}
    for slot, unit in enumerate(names):
        findings = {
            target: by_target[place]["finding"][unit]
            for target, place in current.items()
            if unit in by_target[place]["finding"]
        }
        open_verdicts = {target: rows[current[target]][1][slot] for target in findings}
        for (name, target), document in tables.unit_documents(group, unit, findings, open_verdicts).items():
            stored.documents.setdefault(label(name, target), {})[unit] = pack(document)
    return stored


def _read_rows(names: list[str], messages: _Messages, roster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One target's tally and evidence. Every target's messages repeat the ``roster``, which gets the newest rows."""
    after_roster = 1 + tables.ROSTER.itemsize
    # The number of fields, which an earlier configuration set, shows in the size of a row: each adds a float32.
    size = len(next(iter(messages["tally"].values())))
    n_fields = 1 + (size - after_roster - tables.tally_type(1).itemsize) // 4
    tally = np.zeros(len(names), tables.tally_type(n_fields))
    evidence = np.zeros(len(names), tables.evidence_type(n_fields))
    for slot, unit in enumerate(names):
        if value := messages["tally"].get(unit):
            (own,) = np.frombuffer(value, tables.ROSTER, count=1, offset=1)
            if own["records"] >= roster[slot]["records"]:
                roster[slot] = own
            (tally[slot],) = np.frombuffer(value, tally.dtype, offset=after_roster)
        if value := messages["evidence"].get(unit):
            (evidence[slot],) = np.frombuffer(value, evidence.dtype, offset=1)
    return tally, evidence
