"""A fit checks itself: its history goes through the real detector, as models saw it that had not learned from it.

The first time there are no limits, and calibration.py measures them on the periods that come out. The second time they
are in force. What that finds is shown to the user, and left out of the units' normals.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from monitor.detect import calibration
from monitor.detect.baseline import Baseline, Norms
from monitor.detect.judge import DETECTOR_STATE, Setting, fleet_values, judge, meet_model, place_blocks
from monitor.detect.series import LEVEL, SERIES
from monitor.detect.stuck import Stills
from monitor.detect.verdicts import Change
from monitor.fleet import recent
from monitor.fleet.ticks import Pool
from monitor.ledger.blocks import BLOCK, BLOCK_RECORDS, OPEN_BLOCK, close_blocks
from monitor.ledger.periods import OPEN_PERIOD, cut_periods
from monitor.model import Found
from monitor.settings import Settings, Target, Verdicts
from monitor.state import Schema, Units
from monitor.stats.runs import Runs
from monitor.training.draft import HeldOutFit, draft_baseline
from monitor.training.training_set import TrainingSet

FEWEST_PERIODS = 6  # to measure limits on; a shorter history is cut into _PARTS

_TARGETS_SHARING = 4
_PARTS = 24
_MOST_KEPT = 6000  # periods in a model, of all series, which then takes half a megabyte more
_FOLDS = 5
_GROSS = 1.5  # times the largest level that screening kept
_BYTES_IN_MEMORY = 4_000_000


class _Chunk(NamedTuple):
    blocks: np.ndarray
    values: np.ndarray  # as ``judge`` takes them
    screened_out: np.ndarray  # (block,): it plays no part in the limits
    begins: np.ndarray  # the rest is a Setting
    fleet: np.ndarray
    fleet_day: np.ndarray
    fleet_least: np.ndarray


class SelfCheck:
    """``add`` all the history of one model, and then ``finish``. The blocks wait in a nameless temporary file."""

    def __init__(self, fit: HeldOutFit, draft: Baseline, settings: Settings) -> None:
        self._fit = fit
        self._draft = draft
        self._target = settings.target(fit.model.target)
        self._settings = settings_of_check(settings, self._target)
        self._units = self._new_units(draft.units, [OPEN_BLOCK, OPEN_PERIOD, recent.RECENT])
        self._left_out = [draft.index_of[name] for name in fit.model.provenance.left_out]
        self._gross = _GROSS * np.nanmax(np.abs(fleet_values(fit.blocks, draft, fit.blocks["slot"])[:, recent.LEVEL]))
        self._pool = Pool()
        self._stills = Stills(len(self._target.fields))
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._chunk_count = 0
        self._block_count = 0

    @classmethod
    def of(cls, fit: HeldOutFit, settings: Settings) -> "SelfCheck | None":
        """None when the records are too few to tell what is normal."""
        draft = draft_baseline(fit, settings.target(fit.model.target))
        return cls(fit, draft, settings) if draft else None

    def _new_units(self, names: list[str], schemas: Sequence[Schema]) -> Units:
        units = Units(self._settings.model_copy(update={"targets": [self._target]}), schemas)
        units.reserve(len(names))
        for name in names:
            units.add(name)
        return units

    def add(self, data: TrainingSet) -> None:
        """Records that come unit by unit, and later than those before."""
        units = self._units
        draft = self._draft
        target = self._target.name
        slots = np.array([units.slots[name] if name in units.slots else units.add(name) for name in data.units])
        rows = data.rows.copy()
        rows["unit"] = slots[rows["unit"]]
        data = TrainingSet(units.names, rows)
        blocks = close_blocks(units.table(OPEN_BLOCK, target).rows, self._fit.residuals(data), draft.cadence)
        if not len(blocks):
            return
        last = data[blocks["record"]]
        values = self._target.readings(last.rows["values"])
        told = fleet_values(blocks, draft, np.where(blocks["slot"] < len(draft.units), blocks["slot"], -1))
        self._pool.add(recent.report(units, target, blocks, told, draft.moment, 1))
        setting = place_blocks(units, target, blocks, draft, self._pool)
        now = float(np.median(blocks["time"]))
        self._pool.keep(now, now, draft.moment)

        is_left_out = np.isin(blocks["slot"], self._left_out)
        if not is_left_out.all():
            self._stills.add(blocks["slot"][~is_left_out], values[~is_left_out])
        is_gross = np.abs(told[:, recent.LEVEL]) > self._gross
        for array in _Chunk(blocks, values, is_left_out | is_gross | self._fit.was_screened_out(last), *setting):
            np.save(self._file, array, allow_pickle=False)
        self._chunk_count += 1
        self._block_count += len(blocks)

    def _chunks(self) -> Iterator[_Chunk]:
        self._file.seek(0)
        for _ in range(self._chunk_count):
            blocks, *others = (np.load(self._file) for _ in _Chunk._fields)
            yield _Chunk(blocks.view(BLOCK), *others)  # the file does not tell that its rows are aligned

    def finish(self) -> tuple[Baseline, list[Found]] | None:
        """None if the periods are too few."""
        with self._file:
            draft = with_units(self._draft, self._units.names)
            periods = self._periods(draft, np.inf)
            count = int(np.count_nonzero(periods["series"] == 0))
            whole = count >= FEWEST_PERIODS
            if not whole:
                periods = self._periods(draft, self._block_count / _PARTS)
            optimism = np.pad(self._fit.optimism, (0, len(draft.units) - len(self._draft.units)))
            baseline = with_limits(draft, periods, optimism, self._settings, whole)
            if baseline is None:
                return None
            day_blocks = baseline.period_blocks if whole and draft.by_day else np.inf
            baseline = replace(
                baseline, still_limits=self._stills.limits(draft.cadence, day_blocks), period_count=count
            )
            found = self._find(baseline, periods if whole else periods[:0])
        healthy = periods[~is_found(found, draft.units, periods)]
        if len(healthy) < len(periods) and (clean := with_limits(draft, healthy, optimism, self._settings, whole)):
            series = {name: _with_normals_of(norms, clean.series.get(name)) for name, norms in baseline.series.items()}
            baseline = replace(baseline, series=series, periods=clean.periods)
        return baseline, found

    def _replay(self, baseline: Baseline, chunks: Iterator[_Chunk]) -> tuple[list[Change], np.ndarray]:
        """The changes to verdicts, and the PERIODs by series, by unit and in order. Those still open are closed."""
        key = self._fit.model.key
        units = self._new_units(baseline.units, DETECTOR_STATE)
        meet_model(units, key.target, np.arange(len(units)), baseline)
        changes = []
        periods = []
        last_time = np.zeros(len(units))
        for chunk in chunks:
            judged = judge(units, key, chunk.blocks, chunk.values, Setting(*chunk[3:]), baseline, self._settings)
            last_time[chunk.blocks["slot"]] = chunk.blocks["time"]
            changes += judged.changes
            periods.append(judged.periods)
        ends = np.zeros(len(units), BLOCK)
        ends["widening"] = 1
        ends["slot"] = np.arange(len(units))
        ends["time"] = last_time
        ends["expected"] = ends["level"] = ends["roughness"] = ends["scale"] = np.nan
        unknown = np.full((len(ends), len(self._target.fields) + 3), np.nan, np.float32)
        at_rest = np.zeros((len(ends), 3), np.float32)
        setting = Setting(np.ones(len(ends), bool), at_rest, unknown[:, :3], at_rest[:, 0])
        judged = judge(units, key, ends, unknown[:, 3:], setting, baseline, self._settings)
        joined = np.concatenate([*periods, judged.periods])
        return changes + judged.changes, joined[np.lexsort((joined["unit"], joined["series"]))]

    def _periods(self, draft: Baseline, most_blocks: float) -> np.ndarray:
        """Of what screening has kept, and of at most so many blocks each."""
        open_periods = self._new_units(draft.units, [OPEN_PERIOD]).table(OPEN_PERIOD, self._target.name).rows

        def healthy(chunk: _Chunk) -> _Chunk:
            for name in ("expected", "level", "roughness"):
                chunk.blocks[name][chunk.screened_out] = np.nan
            chunk.blocks["outside"] = 0
            return chunk._replace(begins=~np.isnan(cut_periods(open_periods, chunk.blocks, draft.by_day, most_blocks)))

        return self._replay(draft, map(healthy, self._chunks()))[1]

    def _find(self, baseline: Baseline, periods: np.ndarray) -> list[Found]:
        """Each span of time is judged against normals from the other spans. A unit without such is judged as new."""
        optimism_at, is_known = _normal_optimism(baseline, periods[periods["series"] == 0], self._fit.optimism)

        def held_out(chunk: _Chunk) -> _Chunk:
            chunk.blocks["level"] += optimism_at(chunk.blocks)
            return chunk

        series = {
            name: replace(norms, normal_weights=norms.normal_weights * is_known)
            for name, norms in baseline.series.items()
        }
        changes, _ = self._replay(replace(baseline, series=series), map(held_out, self._chunks()))
        latest = {(change.unit, change.opened): change for change in changes}  # which identify a verdict
        return [
            Found(
                last.unit,
                last.reason,
                last.basis,
                last.since,
                last.opened,
                last.time if last.kind == "closed" else None,
            )
            for last in latest.values()
        ]


def settings_of_check(settings: Settings, target: Target) -> Settings:
    """Targets share the rate of false alarms. A check gives each a fixed share, so no model depends on the others."""
    return settings.model_copy(update={"targets": _TARGETS_SHARING * [target]})


def _normal_optimism(
    baseline: Baseline, periods: np.ndarray, optimism: np.ndarray
) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """How much a unit's normal owes to the time of each BLOCK, and which units have periods at other times.

    ``periods`` are the level's. ``optimism`` is what the normals owe to the serving model, which the blocks have not.
    """
    units = len(baseline.units)
    edges = np.quantile(periods["time"], np.arange(1, _FOLDS) / _FOLDS) if len(periods) else np.zeros(_FOLDS - 1)
    mean, weight = calibration.means_and_weights(baseline.series[LEVEL.name], periods)
    weight = weight * periods["precision"]
    cell = periods["unit"] * _FOLDS + np.searchsorted(edges, periods["time"], "right")
    sums, weights = (
        np.bincount(cell, column, units * _FOLDS).reshape(units, _FOLDS) for column in (mean * weight, weight)
    )
    is_known = np.count_nonzero(weights, axis=1) > 1
    with np.errstate(invalid="ignore"):
        whole = sums.sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        others = (sums.sum(axis=1, keepdims=True) - sums) / (weights.sum(axis=1, keepdims=True) - weights)
    owed = np.where(is_known[:, None], whole - others + np.pad(optimism, (0, units - len(optimism)))[:, None], 0.0)
    return lambda blocks: owed[blocks["slot"], np.searchsorted(edges, blocks["time"], "right")], is_known


def _with_normals_of(norms: Norms, other: Norms | None) -> Norms:
    if other is None:
        return norms
    return replace(norms, centre=other.centre, normals=other.normals, normal_weights=other.normal_weights)


def is_found(found: list[Found], units: list[str], rows: np.ndarray) -> np.ndarray:
    """A mask of the records or periods from a time when their unit had changed. Their "unit" indexes ``units``."""
    struck = np.zeros(len(rows), bool)
    codes = {name: code for code, name in enumerate(units)}
    for fault in found:
        if fault.basis == "own" and fault.unit in codes:
            during = (rows["time"] >= fault.since) & (
                rows["time"] <= (np.inf if fault.closed is None else fault.closed)
            )
            struck |= during & (rows["unit"] == codes[fault.unit])
    return struck


def with_units(baseline: Baseline, names: list[str]) -> Baseline:
    """With these ``names`` too, as units that it does not know."""
    units = list(dict.fromkeys([*baseline.units, *names]))
    more = (0, len(units) - len(baseline.units))

    def grown(norms: Norms) -> Norms:
        columns: dict[str, Any] = {
            name: np.pad(getattr(norms, name), more) for name in ("normals", "normal_weights", "carried")
        }
        return replace(norms, **columns, wanders=np.pad(norms.wanders, more, constant_values=1))

    return replace(baseline, units=units, series={name: grown(norms) for name, norms in baseline.series.items()})


def with_limits(
    draft: Baseline, periods: np.ndarray, optimism: np.ndarray, settings: Settings, whole: bool = True
) -> Baseline | None:
    """None if the PERIODs are too few. ``optimism``, of the level, and ``whole`` are as in ``calibration.measure``."""
    by_series = {series: periods[periods["series"] == number] for number, series in enumerate(SERIES)}
    measured = {}
    for series, own_periods in by_series.items():
        drafted = draft.series.get(series.name)
        if norms := drafted and calibration.measure(drafted, own_periods, optimism * (series is LEVEL), whole):
            measured[series.name] = norms
    if LEVEL.name not in measured:
        return None
    blocks = by_series[LEVEL]["blocks"].astype(float)
    baseline = replace(
        draft,
        series=measured,
        periods=np.concatenate([_latest(own_periods) for own_periods in by_series.values()]) if whole else periods[:0],
        period_count=len(blocks),
        hours=float(blocks.sum()) * BLOCK_RECORDS * draft.cadence / 3600,
        period_blocks=float(blocks.mean()),
    )
    # Where many false alarms are tolerated, many units will have one, and that must raise nothing.
    rate = min(settings.verdicts.false_per_1000_hours, Verdicts().false_per_1000_hours)
    strict = settings.model_copy(update={"verdicts": Verdicts(false_per_1000_hours=rate)})
    raised = {
        series.name: calibration.checked_against(
            own_periods, measured[series.name], baseline.limits(series.name, series.share, strict)[0]
        )
        for series, own_periods in by_series.items()
        if series.name in measured
    }
    return replace(baseline, series=raised)


def _latest(periods: np.ndarray) -> np.ndarray:
    """A bounded part of one series' PERIODs: the latest of each unit, and of fewer units if need be."""
    most = _MOST_KEPT // len(SERIES)
    if len(periods) <= most:
        return periods
    units = Runs(periods["unit"])
    age = units.spread(units.last) - np.arange(len(periods))
    each = max(most // len(units.keys), 30)  # fewer would not show how a unit wanders
    return periods[age < each][-most:]
