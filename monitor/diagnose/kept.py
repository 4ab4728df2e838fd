"""Keeps a bounded sample of a suspected unit's records, and decides when to look at them.

This runs in the engine. The looking is slower, so it is handed out as a ``Look`` and done apart from scoring.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np

from monitor.detect.spans import Span
from monitor.detect.verdicts import Change
from monitor.diagnose.check import Predictor
from monitor.fleet.records import column_names
from monitor.ledger.blocks import BLOCK_RECORDS
from monitor.ledger.frames import own_frame
from monitor.settings import Settings, Target
from monitor.state import Column, DocumentSchema, TableSchema, Units, row_type
from monitor.stats.compiled import array, compiled, inlined, scalar

T = TypeVar("T")

# Records are kept in pairs of neighbours, whose steps show a noisy field. So these three are even.
MOST_KEPT = 128  # more hardly changes a diagnosis: neighbouring records have much the same error
_KEPT_ON_SUSPICION = 32  # before any verdict; most suspicions come to nothing, and all are committed
_KEPT_OF_NEW_CHANGE = 16  # at once, however long an older verdict has been filling the sample
_HORIZON_PERIODS = 9  # older records fade from the sample
_CALM_TO_FORGET = 64  # records without suspicion or verdict; slow targets must get a turn among fast ones


@dataclass(frozen=True)
class Kept:
    """A sample of one unit's suspected records. Rows 0 and 1 were neighbours, as were 2 and 3, and so on."""

    time: np.ndarray  # (record,)
    values: np.ndarray  # (record, column) in float32; see ``column_names``
    fleet_normal: np.ndarray  # (record, target) in float32; as in ``Suspicion``, and NaN where it was not scored
    own_normal: np.ndarray
    suspected: np.ndarray | None = None  # (record, target); earlier releases did not store it


def _meaning(settings: Settings, target: str) -> object:
    return [column_names(settings), [target.name for target in settings.targets]]


_COLUMNS = [
    Column("offered", "i8"),  # the records that the sample stands for
    Column("size", "i4"),  # of the sample
    Column("owed", "i4"),  # places that are still to go to a new change
    Column("calm", "i4"),  # records since the last one under suspicion or a verdict
]
KEEPING = TableSchema(name="keeping", columns=_COLUMNS, meaning=_meaning)
KEPT = DocumentSchema(name="kept_records", type=Kept, meaning=_meaning)


@dataclass(frozen=True)
class Suspicion:
    """What one target's detector made of some of a step's records. The arrays have an entry for each of them."""

    rows: np.ndarray  # among the step's records; ascending
    suspected: np.ndarray  # the evidence is raised
    anomalous: np.ndarray  # a verdict is open
    # For some of them: how far above the fleet's prediction the interval had the unit, and how far its own past has.
    normals: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    changes: list[Change]  # their ``record`` indexes these arrays
    spans: list[Span]  # likewise


@dataclass(frozen=True)
class Look:
    """A moment at which to diagnose a unit, with all that it takes. Another thread may use it."""

    group: str
    unit: str
    time: float
    changes: list[Change]  # to its verdicts, at this record
    kept: Kept | None
    settings: Settings
    models: Sequence[Predictor | None]  # for each of the settings' targets; none if there is to be no search
    frames: Sequence[np.ndarray | None] = ()  # the unit's, likewise
    spans: Sequence[Span] = ()  # that have been measured up to this record
    _results: dict[Hashable, Any] = field(default_factory=dict, compare=False, repr=False)

    def once(self, key: Hashable, work: Callable[[], T]) -> T:
        """Its copies share the result, so trying several tolerances repeats no search."""
        if key not in self._results:
            self._results[key] = work()
        return cast(T, self._results[key])

    def served(self) -> list[tuple[int, Target, Predictor]]:
        """The targets that have a model, with their places."""
        pairs = zip(self.settings.targets, self.models, strict=False)
        return [(place, target, model) for place, (target, model) in enumerate(pairs) if model]


# What a record means for its unit, as bits.
_JUDGED = 1
_SUSPECTED = 2
_ANOMALOUS = 4
_NEW_CHANGE = 8  # a verdict opens that says the unit has changed from its own past


@inlined
def _lot(number: int) -> int:
    """A number that looks random, but is the same after a restart: a common 32-bit hash."""
    for _ in range(2):
        number = ((number ^ number >> 16) * 0x45D9F3B) & 0xFFFFFFFF
    return number ^ number >> 16


@inlined
def _place_by_lot(offered: int, size: int, horizon: int) -> int:
    """Reservoir sampling of pairs: the row that a record replaces in a full sample, or -1."""
    pair = offered // 2
    drawn = _lot(pair) % min(pair + 1, horizon // 2)
    return 2 * drawn + offered % 2 if drawn < size // 2 else -1


@compiled(array(row_type(_COLUMNS)), array("i8"), scalar("i8"), array("u1"), array("i4"), array("i4"), array("?"))
def _choose(
    rows: np.ndarray,
    slot: np.ndarray,
    horizon: int,
    signs: np.ndarray,
    place: np.ndarray,
    size: np.ndarray,
    look: np.ndarray,
) -> None:
    """Gives each record its ``place`` in the sample or -1, the sample's ``size`` after it, and whether to ``look``."""
    for at in range(len(slot)):
        unit = rows[slot[at]]
        anomalous = signs[at] & _ANOMALOUS != 0
        place[at] = -1
        if signs[at] & _NEW_CHANGE and unit["size"] == MOST_KEPT:
            unit["owed"] = _KEPT_OF_NEW_CHANGE
            unit["offered"] = MOST_KEPT  # so that new records soon outnumber those of an old fault
        if signs[at] & _SUSPECTED:
            if unit["size"] < (MOST_KEPT if anomalous else _KEPT_ON_SUSPICION):
                place[at] = unit["size"]
                unit["size"] += 1
                unit["offered"] = unit["size"]
            elif unit["owed"]:
                place[at] = MOST_KEPT - unit["owed"]
                unit["owed"] -= 1
                look[at] = unit["owed"] == 0
            else:
                place[at] = _place_by_lot(unit["offered"], unit["size"], horizon)
                unit["offered"] += 1
        if signs[at] & (_SUSPECTED | _ANOMALOUS):
            unit["calm"] = 0
        elif signs[at] & _JUDGED and unit["size"]:
            unit["calm"] += 1
            if unit["calm"] == _CALM_TO_FORGET:
                unit["offered"] = 0
                unit["size"] = 0
                unit["owed"] = 0
        size[at] = unit["size"]


@dataclass(frozen=True)
class StepRecords:
    """One group's records in one step: by unit, each unit's in the order of arrival."""

    group: str
    slot: np.ndarray
    time: np.ndarray
    values: np.ndarray  # (record, column), with held values; see ``column_names``
    suspicions: Sequence[Suspicion | None]  # for each of the settings' targets
    models: Sequence[Predictor | None]  # likewise


def keep_records(units: Units, records: StepRecords, settings: Settings) -> list[Look]:
    """Updates the units' samples. Returns a look for each record at which a verdict changed or a span ended."""
    samples = units.documents(KEPT)
    signs, changes, spans = _signs(records)
    if not samples and not changes and signs.max() <= _JUDGED:
        return []
    rows = units.table(KEEPING).rows
    slot = records.slot
    place = np.empty(len(slot), np.int32)
    size = np.empty(len(slot), np.int32)
    look = np.zeros(len(slot), bool)
    period_blocks = max(
        (model.baseline.period_blocks for model in records.models if model and model.baseline), default=0
    )
    horizon = max(int(_HORIZON_PERIODS * period_blocks * BLOCK_RECORDS), MOST_KEPT)
    _choose(rows, slot, horizon, signs, place, size, look)
    look[[*changes, *spans]] = True

    # The samples are brought up to date for each look, and after each unit's last chosen record.
    chosen = np.flatnonzero(place >= 0)
    fresh = _gather(records, chosen)
    ends_unit = np.diff(slot[chosen], append=-1) != 0
    looks = []
    done = 0
    for row in np.union1d(np.flatnonzero(look), chosen[ends_unit]).tolist():
        unit_slot = int(slot[row])
        new = np.arange(done, np.searchsorted(chosen, row, "right"))
        done += len(new)
        if len(new) and size[row]:
            samples[unit_slot] = _updated(samples.get(unit_slot), fresh, new, place[chosen[new]], size[row])
        if look[row]:
            kept = samples.get(unit_slot) if size[row] else None
            time = float(records.time[row])
            seen = (kept, settings, records.models, frames_of(units, records.models, unit_slot))
            looks.append(Look(records.group, units.names[unit_slot], time, changes[row], *seen, spans[row]))
    holders = np.fromiter(samples, int, len(samples))
    for emptied in holders[rows["size"][holders] == 0].tolist():
        del samples[emptied]
    return looks


def frames_of(units: Units, models: Sequence[Predictor | None], slot: int) -> list[np.ndarray | None]:
    pairs = zip(units.targets, models, strict=True)
    return [own_frame(units, target, model.encoding, slot) if model else None for target, model in pairs]


def _signs(records: StepRecords) -> tuple[np.ndarray, dict[int, list[Change]], dict[int, list[Span]]]:
    """What all targets together say about each record, and the changes and the spans by record."""
    signs = np.zeros(len(records.slot), np.uint8)
    changes = defaultdict(list)
    spans = defaultdict(list)
    for judged in filter(None, records.suspicions):
        signs[slice(None) if len(judged.rows) == len(signs) else judged.rows] |= _JUDGED
        signs[judged.rows[judged.suspected]] |= _SUSPECTED
        signs[judged.rows[judged.anomalous]] |= _ANOMALOUS
        for change in judged.changes:
            row = int(judged.rows[change.record])
            changes[row].append(change)
            if change.kind == "opened" and change.basis == "own":
                signs[row] |= _NEW_CHANGE
        for span in judged.spans:
            spans[int(judged.rows[span.record])].append(span)
    return signs, changes, spans


def _gather(records: StepRecords, chosen: np.ndarray) -> Kept:
    fleet_normal = np.full((len(chosen), len(records.suspicions)), np.nan, np.float32)
    own_normal = fleet_normal.copy()
    suspected = np.zeros(fleet_normal.shape, bool)
    for target, judged in enumerate(records.suspicions):
        if judged and len(chosen):
            at = np.minimum(np.searchsorted(judged.rows, chosen), len(judged.rows) - 1)
            scored = judged.rows[at] == chosen
            fleet_normal[scored, target], own_normal[scored, target] = judged.normals(at[scored])
            suspected[scored, target] = judged.suspected[at[scored]]
    with np.errstate(over="ignore"):  # what float32 can't hold becomes infinite, and is later left out
        values = records.values[chosen].astype(np.float32)
    return Kept(records.time[chosen], values, fleet_normal, own_normal, suspected)


def _updated(old: Kept | None, fresh: Kept, new: np.ndarray, places: np.ndarray, size: int) -> Kept:
    """A sample of ``size`` rows, in which the rows ``new`` of ``fresh`` have taken their ``places``, in turn."""
    newest = np.full(size, -1)
    inside = places < size  # the others went into a sample that has been forgotten since
    np.maximum.at(newest, places[inside], new[inside])
    staying = np.flatnonzero(newest < 0)
    columns = {}
    for name, column in vars(fresh).items():
        columns[name] = column[newest]
        if len(staying):
            before = getattr(old, name)
            columns[name][staying] = True if before is None else before[staying]
    return Kept(**columns)
