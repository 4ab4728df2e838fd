"""The second half of one target's step: its records are judged, counted and offered for training.

It needs the fleet's ticks, so in the daemon it may come a little after the first half, which is scoring.py.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from monitor.detect import shifts
from monitor.detect.judge import Judged, judge, meet_model, place_blocks
from monitor.detect.series import LEVEL
from monitor.detect.spans import OPEN_SPAN, Span, measure_spans, opening_span
from monitor.detect.verdicts import VERDICTS, Change
from monitor.detect.watch_list import chart_periods
from monitor.diagnose.kept import Suspicion
from monitor.engine.context import Context
from monitor.engine.counts import COUNTS, count_records
from monitor.engine.scoring import Eligible, Scoring, fill
from monitor.fleet import recent
from monitor.fleet.records import FleetStills
from monitor.fleet.ticks import Peers
from monitor.ingest.records.cycles import GAP_FACTOR
from monitor.intervals.scores import Scores, Status
from monitor.ledger.late import enter_outdated, is_outdated
from monitor.model import Model
from monitor.settings import Settings
from monitor.state import Key, Units, concatenated
from monitor.stats.compiled import array, compiled, scalar
from monitor.stats.runs import Runs
from monitor.training.sample import Contribution, Exclusion, draw_lots
from monitor.training.training_set import TrainingSet, UnitRows, row_type

_EXCLUSION_MARGIN_RECORDS = 4096  # a fault that grows began well before its evidence did


class Judging(NamedTuple):
    suspicion: Suspicion | None  # None if no record was judged
    contribution: Contribution | None
    periods: np.ndarray  # the level's PERIODs that have closed, whose `unit` is a slot


@dataclass(frozen=True)
class _Standings:
    """How each record's unit stood after the last block up to that record."""

    table: np.ndarray  # of STANDING: each unit's before the step, and then each block's
    fleet: np.ndarray  # likewise: how far most of the fleet was off beyond its ordinary weather, in noise scales
    place: np.ndarray  # (record,): in those
    records: Eligible
    scores: Scores

    def model_offset(self, at: np.ndarray) -> np.ndarray:
        assert self.records.offset is not None
        return np.nan_to_num(self.records.offset[at])

    def normal(self, at: np.ndarray) -> np.ndarray:
        """For the records ``at``. NaN while it is not known."""
        standing = self.table.take(self.place[at])
        return standing["intercept"] + standing["gain"] * (self.scores.expected[at] - self.model_offset(at))


def judge_target(units: Units, scoring: Scoring, peers: Peers, stills: FleetStills, settings: Settings) -> Judging:
    """It changes only that target's state. It also corrects the intervals of units that have adopted a normal."""
    key = scoring.scored.key
    model = scoring.context.model
    records, scores, blocks = _without_outdated(units, scoring, settings)
    if not len(records.slot):
        return Judging(None, None, Judged.nothing().periods)
    runs = Runs(records.slot)
    open_verdicts = runs.spread(np.count_nonzero(units.table(VERDICTS, key.target).rows["reason"][runs.keys], axis=1))
    adopted = np.zeros(len(records.slot))
    suspicion = None
    judged = Judged.nothing()
    if model and model.baseline:
        judged, suspected, standings = _judge(units, model, records, scores, blocks, peers, stills, settings)
        for change in judged.changes:
            unit_ends = runs.last[np.searchsorted(runs.last, change.record)]
            open_verdicts[change.record : unit_ends + 1] += {"opened": 1, "updated": 0, "closed": -1}[change.kind]
        if standings.table["adopted"].any():
            at = np.flatnonzero(standings.table["adopted"][standings.place] & ~np.isnan(scores.expected))
            adopted[at] = standings.normal(at)
            standings = replace(standings, scores=Scores(*(column.copy() for column in scores)))
            rescored = replace(records[at], offset=adopted[at]).scored_by(model, settings.target(key.target).alpha)
            fill(scores, at, rescored)
            fill(scoring.scored.scores, records.place[at], rescored)
        level = model.baseline.series[LEVEL.name]

        def normals(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            fleet_normal = np.where(adopted[at] != 0, adopted[at], standings.model_offset(at))
            own_normal = level.centre + standings.normal(at)
            scale = scores.scale[at] if model.encoding.unlike else level.noise_scale
            shift = np.nan_to_num(scores.shift[at] + standings.fleet[standings.place[at]] * scale)
            return shift + fleet_normal, shift + np.where(np.isnan(own_normal), fleet_normal, own_normal)

        is_anomalous = open_verdicts > 0
        spans = _spans(units, model, blocks, judged, standings, is_anomalous[blocks["record"]], peers)
        suspicion = Suspicion(records.row, suspected, is_anomalous, normals, judged.changes, spans)

    counts = units.table(COUNTS, key.target).rows
    eligible_before = counts["eligible"][runs.keys]
    count_records(counts, records.slot, records.operating, records.observed, scores, settings)
    periods = judged.periods[judged.periods["series"] == 0]
    if len(periods):
        chart_periods(units, key.target, periods)
    if not scoring.context.sample_share:
        return Judging(suspicion, None, periods)
    data = _sampled(
        units, key, records, runs.counted_from(eligible_before), open_verdicts > 0, adopted, scoring.context
    )
    return Judging(suspicion, _contribution(units, key, data, judged, model, settings), periods)


def _without_outdated(units: Units, scoring: Scoring, settings: Settings) -> tuple[Eligible, Scores, np.ndarray]:
    """Those are only counted and charted: see ledger/late.py."""
    records = scoring.records
    scores = scoring.scores
    target = scoring.scored.key.target
    turned = units.table(VERDICTS, target).rows["turned"][records.slot]
    is_late = is_outdated(turned, records.time, settings.records.cycle_gap)
    model = scoring.context.model
    if model and model.provenance.holds_from is not None:
        is_late |= is_outdated(np.array(model.provenance.holds_from), records.time, settings.records.cycle_gap)
    if model and scoring.successor and _holds_from(scoring.successor) > _holds_from(model):
        # The peers may have been scored by the new model. Beside them, the drift would look like these units' fault.
        is_late |= records.time >= _holds_from(scoring.successor)
    if not is_late.any():
        return records, scores, scoring.blocks
    late = np.flatnonzero(is_late & (scores.status <= Status.FLAGGED))
    counts = units.table(COUNTS, target).rows
    np.add.at(counts["scored"], records.slot[late], 1)
    np.add.at(counts["flagged"], records.slot[late], scores.status[late] == Status.FLAGGED)
    if len(late) and model and model.baseline and records.offset is not None:
        error = records.observed[late] - scores.expected[late] + np.nan_to_num(records.offset[late])
        gap = max(settings.records.cycle_gap, GAP_FACTOR * model.baseline.cadence)
        enter_outdated(units, target, records.slot[late], records.time[late], error, gap)
    blocks = scoring.blocks[~is_late[scoring.blocks["record"]]]
    blocks["record"] -= np.cumsum(is_late)[blocks["record"]]
    return records[~is_late], Scores(*(column[~is_late] for column in scores)), blocks


def _holds_from(model: Model) -> float:
    return -np.inf if model.provenance.holds_from is None else model.provenance.holds_from


def _judge(
    units: Units,
    model: Model,
    records: Eligible,
    scores: Scores,
    blocks: np.ndarray,
    peers: Peers,
    stills: FleetStills,
    settings: Settings,
) -> tuple[Judged, np.ndarray, _Standings]:
    """Also which records are suspected."""
    baseline = model.baseline
    assert baseline
    runs = Runs(records.slot)
    meet_model(units, model.target, runs.keys, baseline)
    before = np.empty(len(runs.keys), shifts.STANDING)
    shifts.describe_standings(units.table(LEVEL.schema, model.target).rows, runs.keys, before)
    judged = Judged.nothing()
    last_moves = units.table(VERDICTS, model.target).rows["fleet_move"]
    fleet = np.append(last_moves[runs.keys], np.zeros(len(blocks), np.float32))
    if len(blocks):
        target = settings.target(model.target)
        values = target.readings(records.values[blocks["record"]])
        with np.errstate(over="ignore"):  # what float32 cannot hold is infinite
            values = values.astype(np.float32)
        columns = list(map(settings.fields.index, target.fields))
        values = stills.masked(values, columns, blocks["time"], baseline.moment)
        setting = place_blocks(units, model.target, blocks, baseline, peers)
        moves = setting.fleet[:, recent.LEVEL]
        fleet[len(before) :] = moves * (np.abs(moves) > baseline.series[LEVEL.name].drift_limit)
        judged = judge(units, model.key, blocks, values, setting, baseline, settings)
    place = _latest_places(records.slot, blocks["record"], len(before))
    was_suspected = units.table(VERDICTS, model.target).rows["suspected"]
    suspected = np.concatenate([was_suspected[runs.keys] > 0, judged.suspected])[place]
    was_suspected[runs.keys] = suspected[runs.last]
    last_moves[runs.keys] = fleet[place[runs.last]]
    table = concatenated([before, judged.standings])
    return judged, suspected, _Standings(table, fleet, place, records, scores)


def _spans(
    units: Units,
    model: Model,
    blocks: np.ndarray,
    judged: Judged,
    standings: _Standings,
    is_anomalous: np.ndarray,
    peers: Peers,
) -> list[Span]:
    """Those that have opened a verdict on the level, and those that have ended under any verdict."""
    baseline = model.baseline
    assert baseline
    rows = units.table(OPEN_SPAN, model.target).rows
    if not (is_anomalous.any() or judged.changes):
        return []
    normals = np.nan_to_num(judged.standings["intercept"] + judged.standings["gain"] * blocks["expected"])
    spans = []
    for change in judged.changes:
        if change.kind != "closed" and change.reason in ("high", "low") and change.onset is not None:
            at = np.searchsorted(blocks["record"], change.record)
            fleet_now = float(standings.fleet[standings.place[change.record]])
            spans.append(opening_span(change, blocks[at], float(normals[at]), fleet_now, baseline, peers))
    return spans + measure_spans(rows, model.target, blocks, normals, is_anomalous, baseline, peers)


@compiled(array("i8"), array("i8"), scalar("i8"))
def _latest_places(slot: np.ndarray, last_record: np.ndarray, units: int) -> np.ndarray:
    """``_Standings.place``. ``last_record`` is each block's."""
    place = np.empty(len(slot), np.int64)
    unit = -1
    block = 0
    for record in range(len(slot)):
        begins_unit = record == 0 or slot[record] != slot[record - 1]
        unit += begins_unit
        place[record] = unit if begins_unit else place[record - 1]
        if block < len(last_record) and last_record[block] == record:
            place[record] = units + block
            block += 1
    return place


def _sampled(
    units: Units,
    key: Key,
    records: Eligible,
    number: np.ndarray,
    anomalous: np.ndarray,
    adopted: np.ndarray,
    context: Context,
) -> TrainingSet:
    """The records to add to the training sample. ``number`` counts each unit's eligible records."""
    runs = Runs(records.slot)
    counts = units.table(COUNTS, key.target).rows
    lot, offered = draw_lots(counts, runs, units.roster["hash"][runs.keys], number, context.epoch, context.sample_share)
    chosen = np.flatnonzero(offered & ~anomalous)
    rows = np.empty(len(chosen), row_type(records.values.shape[1]))
    slots, rows["unit"] = np.unique(records.slot[chosen], return_inverse=True)
    rows["cycle"] = records.cycle[chosen]
    rows["count"] = number[chosen]
    rows["epoch"] = context.epoch
    rows["time"] = records.time[chosen]
    rows["draw"] = lot[chosen]
    values = records.values[chosen]
    values[:, -1] -= adopted[chosen]  # without its difference, a unit teaches what the others should read
    rows["values"] = values
    return TrainingSet([units.names[slot] for slot in slots.tolist()], rows)


def _contribution(
    units: Units, key: Key, data: TrainingSet, judged: Judged, model: Model | None, settings: Settings
) -> Contribution | None:
    """With what to strike from the sample, and the healthy PERIODs that have closed."""
    if model is None or model.baseline is None:
        return Contribution(*key, settings.target(key.target).inputs, data, []) if len(data) else None
    exclusions = [_exclusion(change, model.baseline.cadence) for change in judged.changes if change.kind == "opened"]
    healthy = judged.periods[judged.periods["healthy"] > 0]
    if not (len(data) or exclusions or len(healthy)):
        return None
    slots, healthy["unit"] = np.unique(healthy["unit"], return_inverse=True)
    periods = UnitRows([units.names[slot] for slot in slots.tolist()], healthy) if len(healthy) else None
    return Contribution(*key, model.features, data, exclusions, periods, model.baseline.stamp)


def _exclusion(opened: Change, cadence: float) -> Exclusion:
    margin = max(2 * abs(opened.time - opened.since), _EXCLUSION_MARGIN_RECORDS * cadence)
    return Exclusion(opened.unit, min(opened.since, opened.time) - margin, np.inf)
