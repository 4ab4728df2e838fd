"""One unit's story: its diagnosis, the readings behind it, its place among its peers, and its past."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np

from monitor.detect.counts import COUNTS
from monitor.detect.traces import trace_of
from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.findings import Case, Finding
from monitor.diagnose.listing import View
from monitor.engine.step import Engine
from monitor.report import plots
from monitor.report.charts import Chart
from monitor.report.content import Fleet
from monitor.report.standings import Standing, standings
from monitor.state import Key

Traces = dict[str, np.ndarray]  # one unit's POINTs by target, in time order

_FEWEST_POINTS_OF_A_FAULT = 8  # with fewer in the trace, as after a restart, the diagnosis's own records show it better


@dataclass
class Charts:
    """Of one sensor."""

    over_time: list[Chart] = field(default_factory=list)
    among_peers: list[Chart] = field(default_factory=list)


@dataclass(frozen=True)
class Story:
    unit: str
    diagnosis: Diagnosis | None
    past: list[Diagnosis]  # the newest first
    past_verdicts: list[Finding]  # likewise
    entries: list[Standing]  # the worst first
    evidence: Charts  # of the likeliest suspect, or else of the worst target
    sensors: dict[str, Charts]  # of the other targets

    @property
    def is_judged(self) -> bool:
        return any(entry.verdict != "unknown" for entry in self.entries)


@dataclass(frozen=True)
class _Cycles:
    """One target's latest cycles in one group. The arrays are (unit, cycle), and NaN where there is no cycle."""

    names: np.ndarray
    start: np.ndarray
    error: np.ndarray  # the mean of observed less expected

    def charts(self, target: str, unit: str) -> list[Chart]:
        is_own = self.names == unit
        known = ~np.isnan(self.error)
        own = known & is_own[:, None]
        if not own.any():
            return []
        order = np.argsort(self.start[own], kind="stable")
        error = self.error[own][order]
        newest = np.where(known, self.start, -np.inf).argmax(axis=1)
        others = self.error[np.arange(len(newest)), newest][~is_own & known.any(axis=1)]
        charts = [plots.peers(target, error[-1], others)] if len(others) else []
        if len(error) > 1:
            charts.append(plots.cycles(target, self.start[own][order], error, self.error[known]))
        return charts


def unit_traces(engines: Iterable[Engine], unit: str) -> Traces:
    """Copies, which must be taken in the thread that scores."""
    parts: dict[str, list[np.ndarray]] = defaultdict(list)
    for units in (units for engine in engines for units in engine.groups.values() if unit in units.slots):
        for target in units.targets:
            parts[target].append(trace_of(units, target, units.slots[unit]))
    return {target: np.unique(np.concatenate(own)) for target, own in parts.items()}


def stories(fleet: Fleet, traces: dict[str, Traces], plot_every_target: bool) -> list[Story]:
    """One for each unit in ``traces`` that the fleet has."""
    entries = standings(fleet.views, traces.keys())
    cycles = _cycles(fleet.views, {Key(entry.target, entry.group or "") for entry in entries})
    found = []
    for unit, own_traces in traces.items():
        if own_entries := [entry for entry in entries if entry.unit == unit]:
            cases = [case for view in fleet.views for (_, name), case in view.findings.items() if name == unit]
            found.append(_story(own_entries, cases, own_traces, cycles, plot_every_target))
    return found


def _cycles(views: Iterable[View], keys: Collection[Key]) -> dict[Key, _Cycles]:
    parts: dict[Key, list[tuple[np.ndarray, ...]]] = defaultdict(list)
    for snapshot in (snapshot for view in views for snapshot in view.snapshots if snapshot.key in keys):
        rows = snapshot.rows(COUNTS)
        error = rows["history_residual"] / np.where(rows["history_scored"] > 0, rows["history_scored"], np.nan)
        parts[snapshot.key].append((np.array(snapshot.names, object), rows["history_start"].copy(), error))
    return {key: _Cycles(*map(np.concatenate, zip(*own, strict=True))) for key, own in parts.items()}


def _story(
    entries: list[Standing],
    cases: list[Case],
    traces: Traces,
    cycles: dict[Key, _Cycles],
    plot_every_target: bool,
) -> Story:
    unit = entries[0].unit
    diagnosis = next((case.diagnosis for case in cases if case.diagnosis), None)
    past = sorted((own for case in cases for own in case.past), key=lambda own: -own.opened)
    past_verdicts = sorted((own for case in cases for own in case.past_verdicts), key=lambda own: -own.opened)
    by_target = {entry.target: entry for entry in entries}
    suspect = diagnosis.first_suspect if diagnosis else None
    leading = by_target.get(suspect or "", entries[0])

    def charts_of(entry: Standing) -> Charts:
        charts = Charts()
        since = diagnosis.since if diagnosis and entry.target == suspect else entry.since
        if len(points := traces.get(entry.target, np.zeros(0))):
            charts.over_time = plots.readings(entry.target, points, since)
        if own := cycles.get(Key(entry.target, entry.group or "")):
            charts.among_peers = own.charts(entry.target, unit)
        return charts

    evidence = charts_of(leading)
    if diagnosis and diagnosis.comparison and not _shows_the_fault(traces.get(suspect or ""), diagnosis):
        # The errors of a target that the suspect disturbs still tell what it was like before.
        errors = evidence.over_time[1:] if leading.target != suspect else []
        evidence.over_time = plots.comparison(diagnosis.comparison, diagnosis.since) + errors
    plotted = [entry for entry in entries if (plot_every_target or entry.reason) and entry is not leading]
    sensors = {entry.target: charts_of(entry) for entry in plotted}
    return Story(unit, diagnosis, past, past_verdicts, entries, evidence, sensors)


def _shows_the_fault(points: np.ndarray | None, diagnosis: Diagnosis) -> bool:
    return points is not None and (points["time"] >= diagnosis.since).sum() >= _FEWEST_POINTS_OF_A_FAULT
