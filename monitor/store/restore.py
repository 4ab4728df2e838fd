"""Rebuilds an engine from the messages of one partition of the state topic."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec
import numpy as np

from monitor.detect.alarms import OWN
from monitor.detect.series import LEVEL
from monitor.detect.verdicts import VERDICTS, Change, describe, leading_basis
from monitor.diagnose.case import CASE, Cases
from monitor.engine.counts import COUNTS
from monitor.engine.step import Engine
from monitor.ledger.chart import CHART
from monitor.ledger.normal import MOST_WEIGHT, move_normal
from monitor.settings import Settings
from monitor.state import ROSTER, DocumentSchema, Key, Schema, Units
from monitor.store import cells, format2, format3, migrations
from monitor.store.catalogue import stored_documents, stored_tables
from monitor.store.codec import FORMAT, FormatError, NewerFormat, format_of, unpack
from monitor.store.format1.state import is_format_1, read_format_1
from monitor.store.frames import HEAD, LAYOUT, Frame, Head, Owner, Piece, decode_key
from monitor.store.layout import FoundGroup, FoundTable, Label, Layout, copy_columns
from monitor.store.mirror import Mirror
from monitor.store.superseded import KEPT_SECONDS, MOST_KEPT, loses_some, meanings_in, meanings_under


class IncompleteState(FormatError):
    """Frames are missing. Beside a running daemon, compaction may have overtaken the reader, so read again."""


@dataclass
class Restored:
    engine: Engine
    position: bytes | None = None
    cases: Cases = field(default_factory=dict)
    restarted: set[str] = field(default_factory=set)  # targets whose state belonged to an earlier configuration
    stale_verdicts: list[Change] = field(default_factory=list)  # that were open in that state
    revived: set[str] = field(default_factory=set)  # targets whose superseded state has its meaning again
    revived_verdicts: list[Change] = field(default_factory=list)  # that are open in it
    superseded: dict[int, float] = field(default_factory=dict)  # as in Head
    generation: int = 0  # of the newest owner so far
    keys: list[bytes] = field(default_factory=list)  # all that the partition holds, but for the journals to keep


def compact(latest: dict[bytes, bytes], messages: Iterable[Any]) -> None:
    """Does what the broker's compaction will."""
    for message in messages:
        if message.value is None:
            latest.pop(message.key, None)
        else:
            latest[message.key] = message.value


def restore(settings: Settings, latest: dict[bytes, bytes], now: float = 0.0, engine: Engine | None = None) -> Restored:
    """``latest`` has each key's last value, and ``now`` is the wall clock. It fills a new ``engine``.

    It raises FormatError rather than drop a message that it can't read.
    """
    restored = Restored(engine or Engine(settings), keys=list(latest))
    try:
        journals = _journals(latest)
        restored.generation = max((owner.generation for owner in journals), default=0)
        # An owner without a head stopped during its first commit, and so has deleted nothing older.
        owners = [owner for owner, parts in journals.items() if HEAD in parts]
        if owners:
            restored.position, groups = _read_journal(journals[max(owners)])
        else:
            restored.position, groups = read_format_1(settings, latest)
        for group, stored in groups.items():
            _adopt(restored, group, stored)
        if owners:
            _follow_settings(restored, {owner: journals[owner] for owner in sorted(owners)[::-1]}, groups, now)
    except FormatError:
        raise
    except (ValueError, TypeError, LookupError, msgspec.DecodeError) as error:
        raise FormatError(f"its content is invalid: {error}") from None
    return restored


def _follow_settings(
    restored: Restored, journals: dict[Owner, dict[int | str, bytes]], groups: dict[str, FoundGroup], now: float
) -> None:
    """Brings back what has its meaning again, and keeps what has lost it. The ``journals`` come newest first."""
    settings = restored.engine.settings
    wanted = meanings_under(settings)
    newest = max(journals)
    deadlines = unpack(journals[newest][HEAD], Head).superseded
    kept = {owner: deadlines[owner.generation] for owner in journals if deadlines.get(owner.generation, -1) > now}
    stored = meanings_in(unpack(journals[newest][LAYOUT], Layout))
    is_regrouped = any(bool(group) != bool(settings.records.group) for group in groups)
    has_no_unit = is_regrouped or not groups
    lacking = {place for place in wanted if has_no_unit or stored.get(place) != wanted[place]}
    for owner in kept if lacking else ():
        meanings = meanings_in(unpack(journals[owner][LAYOUT], Layout))
        useful = {place for place in lacking if meanings.get(place) == wanted[place]}
        for group, found in _read_journal(journals[owner])[1].items() if useful else ():
            if bool(group) == bool(settings.records.group):
                _revive(restored, group, found, useful, has_no_unit)
                lacking -= useful
    if is_regrouped or loses_some(stored, wanted):
        kept = {newest: now + KEPT_SECONDS} | kept
    kept = dict(list(kept.items())[:MOST_KEPT])
    restored.superseded = {owner.generation: deadline for owner, deadline in kept.items()}
    restored.keys = [key for key in restored.keys if (decode_key(key or b"") or [None])[0] not in kept]


def _revive(restored: Restored, group: str, stored: FoundGroup, places: set[tuple[str, str]], is_whole: bool) -> None:
    """Copies some tables and documents of a superseded journal. Unless it ``is_whole``, only for units still known."""
    earlier = Restored(Engine(restored.engine.settings))
    _adopt(earlier, group, stored)
    source = earlier.engine.groups[group]
    if not (is_whole or group in restored.engine.groups):
        return
    units = restored.engine.units(group)
    for name in source.names if is_whole else source.slots.keys() & units.slots.keys():
        units.copy_from(source, name, places)
    for target in units.targets:
        if (VERDICTS.name, target) in places:
            restored.revived.add(target)
            rows = units.table(VERDICTS, target).rows
            for slot, basis in np.argwhere(rows["reason"]).tolist():
                time = float(units.roster["last_time"][slot])
                change = describe("opened", Key(target, group), units.names[slot], rows[slot], basis, time)
                restored.revived_verdicts.append(change)


def _journals(latest: dict[bytes, bytes]) -> dict[Owner, dict[int | str, bytes]]:
    journals: dict[Owner, dict[int | str, bytes]] = {}
    for key, value in latest.items():
        if decoded := decode_key(key or b""):
            owner, part = decoded
            journals.setdefault(owner, {})[part] = value
        elif not is_format_1(key or b""):
            version = format_of(value) or 0
            if version > FORMAT:
                raise NewerFormat(version, FORMAT)
            raise FormatError(f"the message with the key {key!r} is not unit state")
    return journals


def _frames(parts: dict[int | str, bytes], head: Head) -> Iterator[Frame]:
    pieces: dict[int, dict[int, Piece]] = {}
    for part, value in parts.items():
        if isinstance(part, int):
            piece = unpack(value, Piece)
            pieces.setdefault(piece.frame, {})[piece.number] = piece
    for number in range(head.first_frame, head.last_frame + 1):
        own = pieces.pop(number, {})
        if 0 not in own or len(own) < own[0].count:
            raise IncompleteState(f"frame {number} of {head.first_frame} to {head.last_frame} is missing or cut short")
        yield msgspec.msgpack.decode(b"".join(own[at].data for at in range(len(own))), type=Frame)


def _read_journal(parts: dict[int | str, bytes]) -> tuple[bytes, dict[str, FoundGroup]]:
    head = unpack(parts[HEAD], Head)
    if LAYOUT not in parts:
        raise IncompleteState("its layout is missing")
    layout = unpack(parts[LAYOUT], Layout)
    mirrors: dict[str, Mirror] = {}
    documents: dict[tuple[int, str, str], bytes | None] = {}
    for frame in _frames(parts, head):
        for group, name in frame.gone:
            if group in mirrors:
                mirrors[group].remove([name])
        for section in frame.sections:
            if section.group not in mirrors:
                mirrors[section.group] = Mirror(layout)
            names = msgspec.msgpack.decode(cells.decompress(section.names, np.uint8).data, type=list[str])
            mask = cells.decompress(section.mask, np.uint8)
            mirrors[section.group].apply(names, section.whole, mask, cells.decompress(section.steps, np.uint32))
        documents.update({(change.kind, change.group, change.unit): change.value for change in frame.documents})

    groups = {group: _found_group(layout, mirror) for group, mirror in mirrors.items() if mirror.rows}
    for (kind, group, unit), value in documents.items():
        if value is not None and group in groups and unit in mirrors[group].rows:
            groups[group].documents.setdefault(layout.documents[kind], {})[unit] = value
    return head.position, groups


def _found_group(layout: Layout, mirror: Mirror) -> FoundGroup:
    names = list(mirror.rows)
    order = mirror.find(names)
    tables = []
    for at, table in enumerate(layout.tables):
        rows = mirror.copy_of(at, order)
        columns = {column.name: rows[column.name] for column in table.columns}
        tables.append(FoundTable(table.label, columns, {column.name: column.labels for column in table.columns}))
    return FoundGroup(names, tables, {})


def _adopt(restored: Restored, group: str, stored: FoundGroup) -> None:
    """Takes over whatever still has its meaning under today's settings and schemas."""
    settings = restored.engine.settings
    # Cases outlast any change of the settings, so that a diagnosis closes with its stale verdicts.
    restored.cases |= {(group, unit): case for unit, case in _documents(stored, CASE, "", settings).items()}
    if bool(group) != bool(settings.records.group):
        for table in stored.tables:
            _drop(restored, group, stored, table)
        return
    units = restored.engine.units(group)
    units.reserve(len(stored.names))
    for name in stored.names:
        units.add(name)
    units.changed[:] = False

    tables = {(schema.name, target): schema for schema, target in stored_tables(settings)}
    for table in stored.tables:
        schema = tables.get((table.label.name, table.label.target))
        if schema and _still_applies(table.label, schema, settings):
            own = units.table(schema, table.label.target)
            copy_columns(_upgraded(stored, table, schema.version), own.columns, own.rows)
        else:
            _drop(restored, group, stored, table)
            if schema is VERDICTS:
                _keep_open_faults(units, stored, table)
    units.records = int(units.roster["heard"].max()) + 1

    for kind, target in stored_documents(settings):
        if kind is not CASE:
            for unit, document in _documents(stored, kind, target, settings).items():
                units.documents(kind, target)[units.slots[unit]] = document
    for table in stored.tables:
        target = table.label.target
        if (
            "history_scored" in table.columns
            and target in units.targets
            and _still_applies(table.label, COUNTS, settings)
        ):
            level = units.table(LEVEL.schema, target).rows
            normals = np.where(level["adopted"], 0.0, level["normal"])
            units.documents(CHART, target).update(format2.charts(table.columns, normals))


def _upgraded(stored: FoundGroup, table: FoundTable, version: int) -> FoundTable:
    if table.label.name == LEVEL.name and table.label.version < version:
        others = {
            other.label.name: other.columns for other in stored.tables if other.label.target == table.label.target
        }
        table = format3.with_adoption(table, others)
    return migrations.upgraded_table(table, version)


def _keep_open_faults(units: Units, stored: FoundGroup, verdicts: FoundTable) -> None:
    """A target has other features now. A unit that had changed keeps its normal, so that its fault is found again."""
    target = verdicts.label.target
    old = verdicts.columns
    slots = np.flatnonzero(old["reason"].any(axis=1))
    basis = leading_basis(old)[slots]
    rows = units.table(VERDICTS, target).rows
    rows["former_reason"][slots] = old["reason"][slots, basis]
    rows["former_basis"][slots] = basis
    rows["former_since"][slots] = old["since"][slots, basis]
    rows["former_closed"][slots] = units.roster["last_time"][slots]
    for table in stored.tables:
        if (table.label.name, table.label.target) == (LEVEL.name, target):
            level = _upgraded(stored, table, LEVEL.schema.version).columns
            changed = np.flatnonzero(level["side"][:, OWN])
            move_normal(units.table(LEVEL.schema, target).rows, changed, level["normal"][changed], MOST_WEIGHT)


def _documents(stored: FoundGroup, kind: DocumentSchema[Any], target: str, settings: Settings) -> dict[str, Any]:
    """By unit: the stored documents of one kind, unless they have lost their meaning."""
    for label, packed in stored.documents.items():
        if (label.name, label.target) == (kind.name, target) and _still_applies(label, kind, settings):
            steps = migrations.document_steps(label.name, label.version, kind.version)
            return {unit: unpack(value, kind.type, steps) for unit, value in packed.items()}
    return {}


def _still_applies(label: Label, schema: Schema, settings: Settings) -> bool:
    if label.version > schema.version:
        raise NewerFormat(label.version, schema.version, f"{label.name} in version")
    return label.meaning == Label.of(schema, settings, label.target).meaning


def _drop(restored: Restored, group: str, stored: FoundGroup, table: FoundTable) -> None:
    """Whoever was told that a verdict opened must be told that it closed."""
    if table.label.name != VERDICTS.name:
        return
    restored.restarted.add(table.label.target)
    key = Key(table.label.target, group)
    roster = next(own for own in stored.tables if own.label.name == ROSTER.name)
    for slot, basis in np.argwhere(table.columns["reason"]).tolist():
        row = {name: column[slot] for name, column in table.columns.items()}
        change = describe("closed", key, stored.names[slot], row, basis, float(roster.columns["last_time"][slot]))
        restored.stale_verdicts.append(replace(change, cause="reconfigured"))
