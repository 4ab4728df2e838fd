"""Takes one target's residuals through every kind of evidence, to verdicts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from monitor.detect.acceptance import ACCEPTANCE, follow_difference
from monitor.detect.baseline import Baseline, sensor_columns
from monitor.detect.blocks import BLOCK_RECORDS, OPEN_BLOCK_COLUMNS, Residuals, close_blocks
from monitor.detect.evidence.kinds import KINDS
from monitor.detect.evidence.level import Level
from monitor.detect.evidence.noise import Noise, log_roughness
from monitor.detect.evidence.protocol import Reason, Situation, Update, patience
from monitor.detect.ledger import OPEN_PERIOD, PERIOD, cut_periods, with_summaries, write_ledgers
from monitor.detect.meaning import residual_meaning
from monitor.detect.outlook import Outlook, Serving, tolerance_of
from monitor.detect.peers import (
    AS_PEER,
    LEARNING_BLOCKS,
    PEER_REACH,
    SHARED,
    PeerSource,
    tamed,
)
from monitor.detect.recent import RECENT, follow_recent
from monitor.detect.trends import TREND, follow_trends
from monitor.detect.verdicts import VERDICTS, Change, apply_alarms
from monitor.settings import Settings
from monitor.state import Key, TableSchema, Units
from monitor.stats.compiled import array, compiled
from monitor.stats.runs import Runs

OPEN_BLOCK = TableSchema(name="open_block", per_target=True, columns=OPEN_BLOCK_COLUMNS, meaning=residual_meaning)
DETECTOR_STATE = [
    OPEN_BLOCK,
    OPEN_PERIOD,
    TREND,
    *(kind.schema for kind in KINDS),
    VERDICTS,
    RECENT,
    ACCEPTANCE,
    AS_PEER,
]

_LEVEL = [kind.schema for kind in KINDS].index(Level.schema)
_RECORDS_TO_JUDGE = 256  # before which a unit without a verdict is unknown, and not healthy
_LEAST_CALM_BLOCKS = 32  # whatever verdicts.clear_after is: a fault of a turbine may hide for a calm day
_STILL_FAULTY = 2 / 3  # a unit that keeps this share of its fault's level has not been mended by a logged repair


@dataclass(frozen=True)
class Judged:
    """The arrays have shape (record,), and tell how things stood after that record."""

    changes: list[Change]
    suspected: np.ndarray  # some evidence is well on its way to an alarm, or still bears one out
    anomalous: np.ndarray  # a verdict is open
    own_level: np.ndarray  # the unit's own normal residual; NaN while it is not known
    repaired_level: np.ndarray | None  # the same, but NaN unless it is a repaired unit's; None if there is no such unit
    periods: np.ndarray = field(default_factory=lambda: np.zeros(0, PERIOD))  # that closed; their unit is a slot


@dataclass(frozen=True)
class Surroundings:
    """What judging needs to know from outside about one target in one group."""

    model: Serving | None
    outlook: Outlook
    peers: PeerSource | None  # for an engine that holds the whole fleet; without it, the outlook tells of the peers


def judge(
    units: Units,
    key: Key,
    residuals: Residuals,
    values: np.ndarray,
    arrival: np.ndarray,
    around: Surroundings,
    settings: Settings,
) -> Judged:
    """Folds one target's records into their units.

    ``values`` has columns for ``Target.inputs`` and the target. ``arrival`` numbers the records as they came.
    """
    runs = Runs(residuals.slot)
    verdicts = units.table(VERDICTS, key.target).rows
    open_verdicts = runs.spread(np.count_nonzero(verdicts["reason"][runs.keys], axis=1))
    model = around.model
    baseline = model.baseline if model else None
    residuals = baseline.rescaled(residuals) if baseline else residuals
    blocks = close_blocks(units.table(OPEN_BLOCK, key.target).rows, residuals, baseline.cadence if baseline else 0.0)

    def judged(
        changes: list[Change], last: np.ndarray, suspicious: np.ndarray, own_level: np.ndarray, repaired: np.ndarray
    ) -> Judged:
        """The arrays have an entry for each block, of which ``last`` is the last record."""

        def by_record(column: str, per_block: np.ndarray) -> np.ndarray:
            return _by_record(verdicts[column], residuals.slot, last, per_block.astype(float))

        repaired_level = None
        if not np.isnan(verdicts["fault_level"][runs.keys]).all():
            repaired_level = by_record("repaired_level", np.where(repaired, own_level, np.nan)) * residuals.scale
        suspected = by_record("suspected", suspicious) > 0
        own_level = by_record("own_level", own_level) * residuals.scale
        return Judged(changes, suspected, open_verdicts > 0, own_level, repaired_level)

    if model is None or baseline is None or not len(blocks):
        return judged([], np.empty(0, np.int64), *np.empty((3, 0)))

    level = tamed(blocks["level"] - baseline.evidence["level"]["centre"])
    noise = log_roughness(blocks, baseline.evidence.get("noise"))
    running_level = follow_recent(units.table(RECENT, key.target).rows, blocks, level, noise, model.version)
    fault_level = verdicts["fault_level"][blocks["slot"]]
    repaired = running_level * fault_level <= _STILL_FAULTY * fault_level**2  # false where that is NaN

    def known_as(slots: np.ndarray) -> np.ndarray:
        index = np.array([baseline.index_of.get(units.names[slot], -1) for slot in slots.tolist()], int)
        return np.where(verdicts["learns_anew"][slots], -1, index)

    outlook = around.outlook if around.outlook.model == model.version else Outlook()
    if around.peers:
        rows = units.table(AS_PEER, key.target).rows
        _look_up_normals(rows, runs.keys, known_as, baseline, model.version)
        shared = around.peers.follow(rows, blocks, level, arrival[blocks["record"]], baseline.peer_limits)
    else:
        shared = _shared_by_outlook(outlook, blocks, baseline)
    situation = Situation(
        model=baseline.stamp,
        predecessor=baseline.predecessor,
        tolerance=tolerance_of(settings, baseline),
        memo=baseline.memo,
        calm_blocks=max(settings.verdicts.clear_after / baseline.cadence / BLOCK_RECORDS, _LEAST_CALM_BLOCKS),
        values=sensor_columns(values[blocks["record"]], settings.target(key.target)),
        common=shared["level"],
        largest_common=baseline.largest_common_level,
        peers_outside=shared["outside"],
        explained=np.zeros(len(blocks), bool),
        changing=np.zeros(len(blocks), bool),
        fleet_shift=outlook.shift,
        drifting=outlook.drifting,
        known_as=known_as,
        accepted=baseline.unlike
        | repaired
        | (units.table(ACCEPTANCE, key.target).rows["accepted"][blocks["slot"]] > 0),
    )
    periods = cut_periods(units.table(OPEN_PERIOD, key.target).rows, blocks)
    updates = _weigh_evidence(units, key, blocks, baseline, situation)
    periods = with_summaries(periods, {KINDS[number].schema.name: update for number, update in updates.items()})
    write_ledgers(units, key.target, periods)
    changes = _change_verdicts(units, key, blocks, updates, settings)
    for change in changes:
        unit_ends = runs.last[np.searchsorted(runs.last, change.record)]
        open_verdicts[change.record : unit_ends + 1] += {"opened": 1, "updated": 0, "closed": -1}[change.kind]

    follow_difference(units.table(ACCEPTANCE, key.target).rows, blocks, open_verdicts[blocks["record"]] > 0)
    _finish_rows(units, key, blocks, baseline)
    own_level = updates[_LEVEL].own_normal
    assert own_level is not None
    return replace(judged(changes, blocks["record"], situation.explained, own_level, repaired), periods=periods)


def _look_up_normals(
    rows: np.ndarray, slots: np.ndarray, known_as: Callable[[np.ndarray], np.ndarray], baseline: Baseline, version: int
) -> None:
    """Gives rows of AS_PEER the normals that a model knows, when they first meet it."""
    stale = slots[rows["model"][slots] != version]
    rows["model"][stale] = version
    index = known_as(stale)
    periods, _, mean = baseline.evidence["level"]["normals"][index[index >= 0]].T
    known = stale[index >= 0][periods > 0]
    rows["blocks"][known] = LEARNING_BLOCKS
    rows["normal"][known] = tamed(mean[periods > 0])


def _shared_by_outlook(outlook: Outlook, blocks: np.ndarray, baseline: Baseline) -> np.ndarray:
    with_peers = np.abs(blocks["time"] - outlook.common_level_time) <= PEER_REACH * baseline.cadence
    shared = np.empty(len(blocks), SHARED)
    shared["level"] = np.where(with_peers, np.nan if outlook.common_level is None else outlook.common_level, np.nan)
    shared["outside"] = with_peers & outlook.peers_outside
    return shared


def _weigh_evidence(
    units: Units, key: Key, blocks: np.ndarray, baseline: Baseline, situation: Situation
) -> dict[int, Update]:
    """Each kind's Update, by its index. What one kind suspects is marked in ``situation`` for the next."""
    updates = {}
    for number, kind in enumerate(KINDS):
        if healthy := baseline.evidence.get(kind.schema.name):
            shared = replace(situation, tolerance=situation.tolerance.part(kind.share))
            updates[number] = kind.update(units.table(kind.schema, key.target).rows, blocks, healthy, shared)
            np.logical_or(situation.explained, updates[number].suspicious, out=situation.explained)
            np.logical_or(situation.changing, updates[number].changing, out=situation.changing)
    return updates


def _change_verdicts(
    units: Units, key: Key, blocks: np.ndarray, updates: dict[int, Update], settings: Settings
) -> list[Change]:
    """``updates`` are by the index of their kind. Alarms are rare, so this loop costs little."""
    alarms = [(kind, alarm) for kind, update in updates.items() for alarm in update.alarms]
    alarms.sort(key=lambda entry: entry[1]["block"])
    rows = units.table(VERDICTS, key.target).rows
    fields = settings.target(key.target).fields
    changes = []
    for at, group in groupby(alarms, lambda entry: entry[1]["block"]):
        together = list(group)
        slot = blocks["slot"][at]
        marks = int(np.bitwise_or.reduce([alarm["fields"] for _, alarm in together]))
        frozen = tuple(name for bit, name in enumerate(fields) if marks >> bit & 1)
        for change in apply_alarms(key, units.names[slot], rows[slot], float(blocks["time"][at]), together):
            changes.append(replace(change, frozen=frozen, record=int(blocks["record"][at])))
    return changes


def _finish_rows(units: Units, key: Key, blocks: np.ndarray, baseline: Baseline) -> None:
    rows = units.table(VERDICTS, key.target).rows
    runs = Runs(blocks["slot"])
    needed = np.ceil(patience(baseline.cadence, _RECORDS_TO_JUDGE))
    rows["blocks_judged"][runs.keys] = np.minimum(rows["blocks_judged"][runs.keys] + runs.sizes, needed)
    rows["judged"][runs.keys] |= rows["blocks_judged"][runs.keys] >= needed
    level = units.table(Level.schema, key.target).rows
    follow_trends(units.table(TREND, key.target).rows, runs.keys, level, units.table(Noise.schema, key.target).rows)
    # The size of a shift is known ever better while it lasts.
    reasons = rows["reason"][runs.keys]
    if reasons.any():
        at, basis = np.nonzero(np.isin(reasons, (Reason.HIGH, Reason.LOW)) & (level["side"][runs.keys] != 0))
        rows["deviation"][runs.keys[at], basis] = level["deviation"][runs.keys[at], basis]


@compiled(array("f4"), array("i8"), array("i8"), array("f8"))
def _by_record(latest: np.ndarray, slot: np.ndarray, last_record: np.ndarray, per_block: np.ndarray) -> np.ndarray:
    """Gives each record the value of its unit's latest block. ``latest``, by slot, carries that between batches."""
    per_record = np.empty(len(slot), np.float32)
    block = 0
    for record in range(len(slot)):
        if block < len(last_record) and last_record[block] == record:
            latest[slot[record]] = per_block[block]
            block += 1
        per_record[record] = latest[slot[record]]
    return per_record
