"""Writes an engine's state to a compacted topic, commit by commit. frames.py describes the messages.

A frame holds the cells that have changed. It also holds a whole copy of the few units that have gone longest without
one, and once every unit has a newer copy, an old frame is obsolete. So no commit is much larger than the others, but
for an owner's first, which copies everything and replaces whatever was stored before.
"""

import secrets
import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import msgspec
import numpy as np

from monitor.diagnose.case import CASE, Cases
from monitor.state import Key, Snapshot, Units
from monitor.store import cells
from monitor.store.catalogue import SHOWN, stored_documents, stored_tables
from monitor.store.codec import pack
from monitor.store.frames import HEAD, LAYOUT, DocumentChange, Frame, Head, Owner, Pair, Piece, Section, encode_key
from monitor.store.layout import Label, Layout, TableLayout
from monitor.store.mirror import Mirror
from monitor.store.restore import Restored

_PIECE_BYTES = 400_000  # well within a broker's default limit of a megabyte
# Bytes of whole copies for each byte of changes. A restore reads 1 + 1 / this times the size of the state.
_COPY_SHARE = 1 / 3
_MOST_FRAMES = 1000  # that a restore must read, however little each commit changes

_Unit = tuple[str, str]  # the group and the name
_Documents = dict[tuple[int, str, str], Any]  # by place in Layout.documents, group and unit


@dataclass(frozen=True)
class _Rows:
    """A Section before it is compressed."""

    group: str
    whole: bool
    names: list[str]
    mask: np.ndarray
    steps: np.ndarray

    def section(self) -> Section:
        names = np.frombuffer(msgspec.msgpack.encode(self.names), np.uint8)
        return Section(self.group, self.whole, *map(cells.compress, (names, self.mask, self.steps)))


class Committed:
    """The state as of the last commit. Iterating copies what pages and metrics show, and any thread may do so."""

    def __init__(self, layout: Layout, fields_of: dict[str, list[str]]) -> None:
        self._layout = layout
        self._fields_of = fields_of
        self.kinds = {(label.name, label.target): at for at, label in enumerate(layout.documents)}
        self.lock = threading.Lock()
        self.mirrors: dict[str, Mirror] = {}
        self.documents: _Documents = {}

    def mirror(self, group: str) -> Mirror:
        if group not in self.mirrors:
            self.mirrors[group] = Mirror(self._layout)
        return self.mirrors[group]

    def __iter__(self) -> Iterator[Snapshot]:
        with self.lock:
            return iter([snapshot for group in self.mirrors for snapshot in self._snapshots(group)])

    def _snapshots(self, group: str) -> list[Snapshot]:
        mirror = self.mirrors[group]
        names = list(mirror.rows)
        rows = mirror.find(names)
        tables = {
            (table.label.name, table.label.target): mirror.copy_of(at, rows)
            for at, table in enumerate(self._layout.tables)
            if table.label.name in SHOWN
        }
        documents = self.documents

        def shelves(place: tuple[str, str], slot: int) -> Any:
            return documents.get((self.kinds[place], group, names[slot]))

        return [
            Snapshot(Key(target, group), names, tables, fields, shelves) for target, fields in self._fields_of.items()
        ]


class Journal:
    """Lasts for as long as one instance owns one partition. After a failed commit, restore and make a new one.

    A commit is ``checkpoint``, the checkpoint's ``messages``, writing them, and its ``confirm``. Only the first
    touches the engine, so scoring may go on during the others. Commits must not overlap.
    """

    def __init__(self, restored: Restored) -> None:
        self._engine = restored.engine
        settings = restored.engine.settings
        self.layout = Layout(
            [TableLayout.of(schema, settings, target) for schema, target in stored_tables(settings)],
            [Label.of(schema, settings, target) for schema, target in stored_documents(settings)],
        )
        self._owner = Owner(restored.generation + 1, secrets.randbits(32))
        self._inherited_keys = restored.keys
        self._superseded = restored.superseded
        self._next_frame = 0
        self._copied_in: dict[_Unit, int] = {}  # the frame with each unit's latest whole copy, oldest first
        self._copies_due = 0.0
        self._copy_bytes = 1.0  # of the average unit, lately
        self._parts: deque[tuple[int, int]] = deque()  # the frame and the key's part of each piece, oldest first
        self._first_frame = 0
        self.committed = Committed(self.layout, {target.name: target.fields for target in settings.targets})
        self.committed.documents = self._engine_documents() | self._case_documents(restored.cases)
        for group, units in self._engine.groups.items():
            mirror = self.committed.mirror(group)
            rows = mirror.place(units.names)
            for copy, table in zip(mirror.tables, self._tables(units), strict=True):
                copy[rows] = table[: len(units)]

    def checkpoint(self, gone: list[_Unit]) -> "Checkpoint":
        """Takes what has changed since the last one. ``gone`` are the units that have expired since."""
        groups = self._engine.groups
        gone = self._engine.absent(gone)
        for unit in gone:
            self._copied_in.pop(unit, None)
        due = list(islice(self._copied_in, int(self._copies_due)))
        self._copies_due %= 1
        rows = []
        for group, units in groups.items():
            rows += self._take(group, units, [units.slots[name] for own, name in due if own == group])
        return Checkpoint(self, gone, rows, self._engine_documents())

    def _tables(self, units: Units) -> list[np.ndarray]:
        return [cells.as_cells(units.tables[own.label.name, own.label.target].rows) for own in self.layout.tables]

    def _take(self, group: str, units: Units, due: list[int]) -> list[_Rows]:
        """The whole rows of new units and of the slots that are ``due``, and the changes to the others."""
        units.changed[due] = True
        slots = np.flatnonzero(units.changed) if self._next_frame else np.arange(len(units))
        units.changed[:] = False
        names = np.array([units.names[slot] for slot in slots.tolist()], object)
        mirror = self.committed.mirrors.get(group) or Mirror(self.layout)
        old_rows = mirror.find(names.tolist())
        whole = (old_rows < 0) | np.isin(slots, due) | (self._next_frame == 0)
        tables = self._tables(units)
        taken = []
        if whole.any():
            copies = [cells.difference_from_zeros(table, slots[whole]) for table in tables]
            taken.append(_Rows(group, True, names[whole].tolist(), *cells.joined(copies)))
        if not whole.all():
            changes = [
                cells.difference(table, slots[~whole], old, old_rows[~whole])
                for table, old in zip(tables, mirror.tables, strict=True)
            ]
            taken.append(_Rows(group, False, names[~whole].tolist(), *cells.joined(changes)))
        return taken

    def _engine_documents(self) -> _Documents:
        return {
            (kind, group, units.names[slot]): document
            for group, units in self._engine.groups.items()
            for place, kind in self.committed.kinds.items()
            for slot, document in units.shelves.get(place, {}).items()
        }

    def _case_documents(self, cases: Cases) -> _Documents:
        kind = self.committed.kinds[CASE.name, ""]
        return {(kind, group, unit): case for (group, unit), case in cases.items()}

    def write(self, checkpoint: "Checkpoint", cases: Cases, position: bytes) -> list[list[Pair]]:
        """See Checkpoint.messages."""
        checkpoint.documents |= self._case_documents(cases)
        number = self._next_frame
        self._next_frame += 1
        for rows in checkpoint.rows:
            for name in rows.names if rows.whole else ():
                self._copied_in.pop((rows.group, name), None)
                self._copied_in[rows.group, name] = number
        sections = [rows.section() for rows in checkpoint.rows]
        frame = Frame(checkpoint.gone, sections, self._document_changes(checkpoint.documents, number))
        self._plan_copies(checkpoint.rows, frame, number)
        pieces = list(self._pieces(number, msgspec.msgpack.encode(frame)))

        self._first_frame = next(iter(self._copied_in.values()), number)
        head: Pair = (encode_key(self._owner, HEAD), pack(Head(self._first_frame, number, position, self._superseded)))
        if number > 0:
            return [pieces, [head]]
        layout: Pair = (encode_key(self._owner, LAYOUT), pack(self.layout))
        return [[layout, *pieces], [head], [(key, None) for key in self._inherited_keys]]

    def _plan_copies(self, taken: list[_Rows], frame: Frame, number: int) -> None:
        """Settles how many units the frame after this one copies whole."""
        size = {True: 0, False: 0}
        for section in frame.sections:
            size[section.whole] += len(section.mask) + len(section.steps)
        for change in frame.documents:
            size[self._copied_in.get((change.group, change.unit)) == number] += len(change.value or b"")
        if copied := sum(len(rows.names) for rows in taken if rows.whole):
            weight = min(4 * copied / len(self._copied_in), 1)  # documents make a few units far larger than the rest
            self._copy_bytes += weight * (size[True] / copied - self._copy_bytes)
        self._copies_due += max(_COPY_SHARE * size[False] / self._copy_bytes, len(self._copied_in) / _MOST_FRAMES)

    def _document_changes(self, documents: _Documents, frame: int) -> list[DocumentChange]:
        before = self.committed.documents
        changes = [DocumentChange(*place, None) for place in before.keys() - documents.keys()]
        for (kind, group, unit), document in documents.items():
            if document is not before.get((kind, group, unit)) or self._copied_in.get((group, unit)) == frame:
                changes.append(DocumentChange(kind, group, unit, pack(document)))
        return changes

    def _pieces(self, frame: int, data: bytes) -> Iterator[Pair]:
        starts = range(0, len(data), _PIECE_BYTES)
        for number, start in enumerate(starts):
            # Only a frame that the stored head no longer needs is overwritten, since this commit may stop half way.
            obsolete = self._parts and self._parts[0][0] < self._first_frame
            part = self._parts.popleft()[1] if obsolete else len(self._parts)
            self._parts.append((frame, part))
            piece = Piece(frame, number, len(starts), data[start : start + _PIECE_BYTES])
            yield encode_key(self._owner, part), pack(piece)


@dataclass
class Checkpoint:
    """One commit, on its way."""

    journal: Journal
    gone: list[_Unit]
    rows: list[_Rows]
    documents: _Documents

    def messages(self, cases: Cases, position: bytes) -> list[list[Pair]]:
        """Rounds of messages. Without a transaction, each round must be acknowledged before the next is sent."""
        return self.journal.write(self, cases, position)

    def confirm(self) -> None:
        """To be called once the messages are written."""
        committed = self.journal.committed
        with committed.lock:
            for group, name in self.gone:
                committed.mirror(group).remove([name])
            for rows in self.rows:
                committed.mirror(rows.group).apply(rows.names, rows.whole, rows.mask, rows.steps)
            committed.mirrors = {group: mirror for group, mirror in committed.mirrors.items() if mirror.rows}
            committed.documents = self.documents
