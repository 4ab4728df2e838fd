"""What the monitor remembers about each unit: tables of named columns, and small documents.

A stage declares a ``TableSchema`` or a ``DocumentSchema`` in its own file and lists it in engine/schemas.py. The
store then commits and restores it by name. docs/architecture.md says when a change needs a migration.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import numpy.typing as npt

from monitor.settings import Settings
from monitor.text import stable_hash

T = TypeVar("T")

CELL_BYTES = 4  # a row is a whole number of cells, which are what the store compares


class Key(NamedTuple):
    """One target in one group, which is what a model is for."""

    target: str
    group: str

    def __str__(self) -> str:
        return f"{self.target} in group {self.group!r}" if self.group else self.target


@dataclass(frozen=True)
class Column:
    """A number, or an array of ``shape`` numbers, for each unit.

    ``default`` is the value for a new unit, and for a unit that was stored before the column existed. ``labels`` names
    the entries along the first axis, such as the fields, so that each follows its name when the configuration changes.
    """

    name: str
    dtype: npt.DTypeLike
    shape: tuple[int, ...] = ()
    default: float = 0
    labels: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.labels and self.shape[:1] != (len(self.labels),):
            raise ValueError(f"the column {self.name} has {len(self.labels)} labels, but the shape {self.shape}")


def row_type(columns: Iterable[Column]) -> np.dtype:
    """The type of a table's ``rows``, for the signature of a compiled loop."""
    row = np.dtype([(column.name, column.dtype, column.shape) for column in columns], align=True)
    if row.itemsize % CELL_BYTES == 0:
        return row
    padded = row.itemsize + -row.itemsize % CELL_BYTES
    formats = [row[name] for name in row.names or ()]
    return np.dtype({"names": list(row.names or ()), "formats": formats, "itemsize": padded}, align=True)


def default_rows(columns: Sequence[Column], count: int) -> np.ndarray:
    rows = np.zeros(count, row_type(columns))
    for column in columns:
        if column.default != 0:
            rows[column.name] = column.default
    return rows


def _no_settings(settings: Settings, target: str) -> object:
    return None


@dataclass(frozen=True, kw_only=True)
class Schema:
    """What tables and documents have in common.

    Attributes:
        name: Identifies it in the store, so it never changes.
        per_target: Whether each target has its own. If not, the ``target`` given to the functions is "".
        meaning: Returns the settings without which the values mean nothing, as plain lists, strings and numbers. When
            its result changes, the stored values are dropped. No other setting drops any.
        version: Rises when stored values need converting. See monitor/store/migrations.py.
        stored: False for what only lives in memory.
    """

    name: str
    per_target: bool = False
    meaning: Callable[[Settings, str], object] = _no_settings
    version: int = 1
    stored: bool = True

    def targets(self, settings: Settings) -> list[str]:
        return [target.name for target in settings.targets] if self.per_target else [""]


@dataclass(frozen=True, kw_only=True)
class TableSchema(Schema):
    """``columns`` is a list, or a function of the settings and the target's name that returns one.

    Under settings that give it no columns, the table does not exist.
    """

    columns: Sequence[Column] | Callable[[Settings, str], Sequence[Column]]

    def columns_for(self, settings: Settings, target: str) -> Sequence[Column]:
        return self.columns(settings, target) if callable(self.columns) else self.columns

    def targets(self, settings: Settings) -> list[str]:
        return [target for target in super().targets(settings) if self.columns_for(settings, target)]


@dataclass(frozen=True, kw_only=True)
class DocumentSchema(Schema, Generic[T]):
    """For what few units have, or what has no fixed size.

    ``type`` is anything that msgspec can decode, and may hold NumPy arrays. A field with a default can be added freely.
    """

    type: type[T]


class Table:
    """``rows`` is an aligned structured array, indexed by slot.

    It has spare rows at its end, and is replaced when units come or go, so don't keep it beyond one step.
    """

    def __init__(self, schema: TableSchema, columns: Sequence[Column]) -> None:
        self.schema = schema
        self.columns = columns
        self.rows = default_rows(columns, 0)

    def reset(self, slots: np.ndarray | Sequence[int]) -> None:
        """Gives these units the defaults again."""
        self.rows[slots] = default_rows(self.columns, 1)

    def grow(self, capacity: int) -> None:
        bigger = default_rows(self.columns, capacity)
        opaque(bigger)[: len(self.rows)] = opaque(self.rows)
        self.rows = bigger


def concatenated(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays of one structured type. A single one is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(list(map(opaque, parts))).view(parts[0].dtype)


def opaque(rows: np.ndarray) -> np.ndarray:
    """NumPy copies structured rows field by field, and these whole, which is several times faster."""
    return rows.view(f"V{rows.itemsize}")


ROSTER_COLUMNS = [
    Column("hash", "i8"),  # of the unit's name
    Column("records", "i8"),
    Column("cycles", "i8"),
    Column("labels", "i8", (2,)),  # of the last two cycles, newest first
    Column("last_time", "f8"),
    Column("last_step", "f8"),
    Column("longest_step", "f8"),
    Column("operating_ms", "i8"),
    Column("heard", "i8"),  # the group's record count at the unit's last record
    Column("heard_at", "f8"),  # the driver's clock at its last reading
    Column("unscored_since", "f8"),  # that clock, while its readings come to nothing and it is not idle; otherwise 0
]
PROVEN_RECORDS = 16  # a name with fewer may be a slip of its producer
ROSTER = TableSchema(name="roster", columns=ROSTER_COLUMNS)


class Units:
    """The state of one group's units. A unit's slot is its row in every table.

    A commit looks only at the rows of the units marked in ``changed``. The engine marks every unit that has a record in
    the batch; whoever alters the rows of another unit marks that one.
    """

    def __init__(self, settings: Settings, schemas: Iterable[Schema]) -> None:
        self.names: list[str] = []
        self.slots: dict[str, int] = {}
        self.targets = [target.name for target in settings.targets]
        self.fields_of = {target.name: target.fields for target in settings.targets}
        self.changed = np.zeros(0, bool)
        self.records = 0
        # Both are keyed by the schema's name and the target.
        self.tables: dict[tuple[str, str], Table] = {}
        self.shelves: dict[tuple[str, str], dict[int, Any]] = {}
        for schema in (ROSTER, *schemas):
            for target in schema.targets(settings):
                if isinstance(schema, TableSchema):
                    self.tables[schema.name, target] = Table(schema, schema.columns_for(settings, target))
                else:
                    self.shelves[schema.name, target] = {}

    def __len__(self) -> int:
        return len(self.names)

    def table(self, schema: TableSchema, target: str = "") -> Table:
        return self.tables[schema.name, target]

    def documents(self, schema: DocumentSchema[T], target: str = "") -> dict[int, T]:
        """By slot. Set, replace or delete entries, but never alter a document: other threads may be reading it."""
        return self.shelves[schema.name, target]

    @property
    def roster(self) -> np.ndarray:
        return self.table(ROSTER).rows

    @property
    def proven(self) -> np.ndarray:
        """A mask of the slots whose names have come often enough to be real units."""
        return self.roster["records"][: len(self)] >= PROVEN_RECORDS

    def find(self, names: np.ndarray) -> np.ndarray:
        """Slots, or -1."""
        return np.fromiter(map(self.slots.get, names, repeat(-1)), np.int32, len(names))

    def reserve(self, capacity: int) -> None:
        """Makes room for this many units in all."""
        if capacity > len(self.changed):
            self.changed = np.pad(self.changed, (0, capacity - len(self.changed)))
            for table in self.tables.values():
                table.grow(capacity)

    def make_room(self, newcomers: int) -> None:
        """With some to spare, since growing copies every table."""
        if len(self) + newcomers > len(self.changed):
            self.reserve(len(self) + max(newcomers, 16, len(self) // 4))

    def add(self, name: str) -> int:
        slot = len(self.names)
        self.make_room(1)
        self.names.append(name)
        self.slots[name] = slot
        self.roster["hash"][slot] = stable_hash(name)
        self.changed[slot] = True
        return slot

    def copy_from(self, other: "Units", name: str, places: Collection[tuple[str, str]] | None = None) -> None:
        """Copies one unit from ``other``, which has the same settings: whole, or only these tables and documents."""
        slot = self.slots[name] if name in self.slots else self.add(name)
        for place, table in self.tables.items():
            if places is None or place in places:
                table.rows[slot] = other.tables[place].rows[other.slots[name]]
        for place, documents in self.shelves.items():
            if (places is None or place in places) and other.slots[name] in other.shelves[place]:
                documents[slot] = other.shelves[place][other.slots[name]]
        self.roster["heard"][slot] = self.records
        self.changed[slot] = True

    def remove(self, slots: np.ndarray) -> None:
        """Forgets some units. The others get new slots."""
        staying = np.delete(np.arange(len(self)), slots)
        new_slots = {old: new for new, old in enumerate(staying.tolist())}
        self.names = [self.names[slot] for slot in staying]
        self.slots = {name: slot for slot, name in enumerate(self.names)}
        self.changed = self.changed[staying]
        for table in self.tables.values():
            table.rows = table.rows.take(staying)
        for place, documents in self.shelves.items():
            self.shelves[place] = {new_slots[slot]: own for slot, own in documents.items() if slot in new_slots}


@dataclass(frozen=True)
class Snapshot:
    """A copy of one target's stored state in one group. Other threads may read it while scoring goes on."""

    key: Key
    names: list[str]
    tables: dict[tuple[str, str], np.ndarray]
    fields: list[str]  # the target's
    shelves: Callable[[tuple[str, str], int], Any]  # gives a document, or None, for a place in Units.shelves and a slot

    @staticmethod
    def take(units: Units, group: str, only: Collection[str] | None = None) -> list["Snapshot"]:
        """``only`` names the tables to copy, if not all."""
        names = list(units.names)
        tables = {
            place: opaque(table.rows[: len(units)]).copy().view(table.rows.dtype)
            for place, table in units.tables.items()
            if table.schema.stored and (only is None or table.schema.name in only)
        }
        shelves = {place: dict(documents) for place, documents in units.shelves.items()}
        return [
            Snapshot(Key(target, group), names, tables, fields, lambda place, slot: shelves[place].get(slot))
            for target, fields in units.fields_of.items()
        ]

    def rows(self, schema: TableSchema) -> np.ndarray:
        return self.tables[schema.name, self.key.target if schema.per_target else ""]

    def document(self, schema: DocumentSchema[T], slot: int) -> T | None:
        return self.shelves((schema.name, self.key.target if schema.per_target else ""), slot)
