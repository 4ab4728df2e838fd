"""Gives a Baseline its limits: healthy history goes through the detector into a ledger, and that is measured."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from monitor.detect.baseline import Baseline
from monitor.detect.blocks import BLOCK, BLOCK_RECORDS, OPEN_BLOCK_COLUMNS, Residuals, close_blocks
from monitor.detect.evidence import shifts
from monitor.detect.evidence.level import Level
from monitor.detect.evidence.limits import measure_norms, without_limits
from monitor.detect.evidence.noise import Noise
from monitor.detect.evidence.protocol import Evidence, Situation, Tolerance
from monitor.detect.evidence.replay import overlap
from monitor.detect.ledger import OPEN_PERIOD_COLUMNS, PERIOD, cut_periods, with_summaries
from monitor.detect.peers import PEER_COLUMNS, PeerLimits, Peers, peer_rows, tamed
from monitor.state import Column, default_rows
from monitor.stats.runs import Runs
from monitor.stats.tails import robust_rms

FEWEST_PERIODS = 6  # to measure limits on
MOST_KEPT = 3000  # periods in a model, which then takes half a megabyte more

_SERIES: list[Evidence] = [Level(), Noise()]
_FEWEST_SHARED_PERIODS = 100  # to see how the targets' odd periods coincide


class LedgerPass:
    """Turns residuals into PERIODs as the detector does, with no limits and so with no alarms.

    ``normals`` has a rough level for each unit of the ``baseline``, which is needed to find what the peers have in
    common. ``most_blocks`` cuts periods into parts.
    """

    def __init__(self, baseline: Baseline, normals: np.ndarray, most_blocks: float = np.inf) -> None:
        units = len(normals)
        self._baseline = baseline
        self._most_blocks = most_blocks
        self._kinds = [kind for kind in _SERIES if kind.schema.name in baseline.evidence]
        self._rows = {kind: default_rows(shifts.STATE_COLUMNS, units) for kind in self._kinds}
        self._unlimited = without_limits(np.zeros((0, 3))).stored()
        self._memo: dict = {}
        self._open_blocks = default_rows(OPEN_BLOCK_COLUMNS, units)
        self._open_periods = default_rows(OPEN_PERIOD_COLUMNS, units)
        self._as_peers = peer_rows(normals)
        self._peers = Peers()
        self._periods: list[np.ndarray] = []

    def make_room(self, units: int) -> None:
        """For units beyond the ``normals``."""
        if units <= len(self._as_peers):
            return

        def grown(rows: np.ndarray, columns: Sequence[Column]) -> np.ndarray:
            bigger = default_rows(columns, 2 * units)
            bigger[: len(rows)] = rows
            return bigger

        self._rows = {kind: grown(rows, shifts.STATE_COLUMNS) for kind, rows in self._rows.items()}
        self._open_blocks = grown(self._open_blocks, OPEN_BLOCK_COLUMNS)
        self._open_periods = grown(self._open_periods, OPEN_PERIOD_COLUMNS)
        self._as_peers = grown(self._as_peers, PEER_COLUMNS)

    def add(self, residuals: Residuals) -> None:
        """Each call's records are later than the last one's."""
        self._follow(close_blocks(self._open_blocks, self._baseline.rescaled(residuals), self._baseline.cadence))

    def periods(self) -> np.ndarray:
        """Ends the pass. They come unit by unit, and in order."""
        slots = np.flatnonzero(self._open_periods["blocks"])
        ends = np.zeros(len(slots), BLOCK)
        ends["slot"] = slots
        ends["cycle"] = self._open_periods["cycle"][slots] + 1
        ends["level"] = np.nan
        ends["roughness"] = np.nan
        self._follow(ends)
        periods = np.concatenate([np.zeros(0, PERIOD), *self._periods])
        return periods[np.argsort(periods["unit"], kind="stable")]

    def _follow(self, blocks: np.ndarray) -> None:
        if not len(blocks):
            return
        baseline = self._baseline
        common = np.full(len(blocks), np.nan)
        if baseline.peers_move_together:
            level = tamed(blocks["level"] - baseline.evidence["level"]["centre"])
            limits = PeerLimits(baseline.cadence, np.inf)
            common = self._peers.follow(self._as_peers, blocks, level, blocks["time"], limits)["level"]
        never = np.zeros(len(blocks), bool)
        situation = Situation(
            model=1,
            predecessor=0,
            tolerance=Tolerance(1e-9, 1),
            memo=self._memo,
            calm_blocks=0,
            values=np.zeros((len(blocks), 0)),
            common=common,
            largest_common=baseline.largest_common_level,
            peers_outside=never,
            fleet_shift=0,
            drifting=False,
            known_as=lambda slots: np.full(len(slots), -1),
            accepted=never,
            explained=never,
            changing=never,
        )
        periods = cut_periods(self._open_periods, blocks, self._most_blocks)
        updates = {}
        for kind in self._kinds:
            healthy = baseline.evidence[kind.schema.name] | self._unlimited
            updates[kind.schema.name] = kind.update(self._rows[kind], blocks, healthy, situation)
        self._periods.append(with_summaries(periods, updates))


def with_limits(baseline: Baseline, periods: np.ndarray, optimism: np.ndarray, whole: bool = True) -> Baseline | None:
    """None if the PERIODs are too few. ``optimism``, of the level, and ``whole`` are as in ``measure_norms``."""
    evidence = dict(baseline.evidence)
    for name in {kind.schema.name for kind in _SERIES} & evidence.keys():
        norms = measure_norms(periods[name], periods["unit"], optimism * (name == "level"), whole)
        if norms is None:
            del evidence[name]
            continue
        evidence[name] = evidence[name] | norms.stored()
    if "level" not in evidence:
        return None
    return replace(
        baseline,
        evidence=evidence,
        periods=bounded(periods) if whole else periods[:0],
        period_count=len(periods),
        hours=float(periods["blocks"].sum()) * BLOCK_RECORDS * baseline.cadence / 3600,
    )


def bounded(periods: np.ndarray) -> np.ndarray:
    """At most MOST_KEPT of PERIODs that come unit by unit: the latest of each unit, and of fewer units if need be."""
    if len(periods) <= MOST_KEPT:
        return periods
    units = Runs(periods["unit"])
    age = units.spread(units.last) - np.arange(len(periods))
    each = max(MOST_KEPT // len(units.keys), 30)  # fewer would not show how a unit wanders
    return periods[age < each][-MOST_KEPT:]


def with_overlap(baselines: list[Baseline]) -> list[Baseline]:
    """For the Baselines of one group's targets, whose false alarms may well come together."""
    if len(baselines) < 2:
        return baselines
    scores = [_scores(baseline) for baseline in baselines]
    shared = sorted(set.intersection(*map(set, scores)))
    if len(shared) < _FEWEST_SHARED_PERIODS:
        return baselines
    known = len(shared) // len({unit for unit, _ in shared})
    share = overlap(np.array([[own[period] for own in scores] for period in shared]), known)
    return [replace(baseline, overlap=share) for baseline in baselines]


def _scores(baseline: Baseline) -> dict[tuple[str, int], float]:
    """Each period's distance from its unit's median, in standard deviations. The key is its unit and its hour."""
    periods = baseline.periods
    if not len(periods):
        return {}
    units = Runs(periods["unit"])
    deviation = periods["level"]["mean"] - units.spread(units.medians(periods["level"]["mean"]))
    keys = zip(np.array(baseline.units)[periods["unit"]].tolist(), (periods["time"] // 3600).tolist(), strict=True)
    return dict(zip(keys, (deviation / robust_rms(deviation)).tolist(), strict=True))
