"""One unit's story: its diagnoses, the readings behind the worst, its place among its peers, and its past."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np

from monitor.detect.series import LEVEL
from monitor.detect.watch_list import TREND
from monitor.diagnose.case import Finding
from monitor.diagnose.diagnosis import Diagnosis, worst_first
from monitor.diagnose.listing import View
from monitor.engine.step import Engine
from monitor.engine.traces import trace_of
from monitor.ledger.chart import chart_of
from monitor.report import plots
from monitor.report.charts import Chart
from monitor.report.content import Fleet
from monitor.report.standings import Standing, standings
from monitor.report.unwatched import sentences
from monitor.report.watch_list import Watched
from monitor.state import Key

_FEWEST_POINTS_OF_A_FAULT = 8  # with fewer in the trace, as after a restart, the diagnosis's own records show it better


@dataclass(frozen=True)
class Traces:
    """One unit's, by target and in time order."""

    points: dict[str, np.ndarray] = field(default_factory=dict)  # POINTs
    periods: dict[str, np.ndarray] = field(default_factory=dict)  # the ROWs of its ledger


@dataclass
class Charts:
    """Of one sensor."""

    over_time: list[Chart] = field(default_factory=list)
    trend: list[Chart] = field(default_factory=list)
    among_peers: list[Chart] = field(default_factory=list)


@dataclass(frozen=True)
class Story:
    unit: str
    diagnoses: list[Diagnosis]  # the open ones, the worst first
    past: list[Diagnosis]  # the newest first
    past_verdicts: list[Finding]  # likewise
    entries: list[Standing]  # the worst first
    watched: list[Watched]
    evidence: Charts  # of the likeliest suspect, or else of the worst target
    sensors: dict[str, Charts]  # of the other targets

    @property
    def unwatched(self) -> list[str]:
        return [sentence for _, sentence in sentences(filter(None, (entry.unwatched for entry in self.entries)))]

    @property
    def is_judged(self) -> bool:
        return any(entry.verdict != "unknown" for entry in self.entries)


def unit_traces(engines: Iterable[Engine], unit: str) -> Traces:
    """Copies, which must be taken in the thread that scores."""
    points: dict[str, list[np.ndarray]] = defaultdict(list)
    periods: dict[str, list[np.ndarray]] = defaultdict(list)
    for units in (units for engine in engines for units in engine.groups.values() if unit in units.slots):
        for target in units.targets:
            points[target].append(trace_of(units, target, units.slots[unit]))
            open_period = units.table(LEVEL.schema, target).rows[units.slots[unit]]
            periods[target].append(chart_of(units, target, units.slots[unit], open_period))
    return Traces(
        {target: np.unique(np.concatenate(own)) for target, own in points.items()},
        {target: np.sort(np.concatenate(own), order="time") for target, own in periods.items()},
    )


def stories(fleet: Fleet, traces: dict[str, Traces], plot_every_target: bool) -> list[Story]:
    """One for each unit in ``traces`` that the fleet has."""
    entries = standings(fleet.views, traces.keys())
    latest = _latest_errors(fleet.views, {Key(entry.target, entry.group or "") for entry in entries})
    found = []
    for unit, own_traces in traces.items():
        if own_entries := [entry for entry in entries if entry.unit == unit]:
            found.append(_story(fleet, own_entries, own_traces, latest, plot_every_target))
    return found


def _latest_errors(views: Iterable[View], keys: Collection[Key]) -> dict[Key, dict[str, float]]:
    """Each unit's mean error in its latest period."""
    errors: dict[Key, dict[str, float]] = defaultdict(dict)
    for snapshot in (snapshot for view in views for snapshot in view.snapshots if snapshot.key in keys):
        errors[snapshot.key].update(zip(snapshot.names, snapshot.rows(TREND)["open_error"].tolist(), strict=True))
    return errors


def _among_peers(target: str, unit: str, errors: dict[str, float]) -> list[Chart]:
    others = np.array([error for name, error in errors.items() if name != unit])
    others = others[~np.isnan(others)]
    own = errors.get(unit, np.nan)
    return plots.peers(target, own, others) if len(others) and not np.isnan(own) else []


def _story(
    fleet: Fleet, entries: list[Standing], traces: Traces, latest: dict[Key, dict[str, float]], plot_every_target: bool
) -> Story:
    unit = entries[0].unit
    cases = [case for view in fleet.views for (_, name), case in view.findings.items() if name == unit]
    diagnoses = worst_first(diagnosis for case in cases for diagnosis in case.diagnoses)
    diagnosis = next(iter(diagnoses), None)
    past = sorted((diagnosis for case in cases for diagnosis in case.past), key=lambda diagnosis: -diagnosis.opened)
    past_verdicts = sorted(
        (verdict for case in cases for verdict in case.past_verdicts), key=lambda verdict: -verdict.opened
    )
    watched = [entry for entry in fleet.watched if entry.unit == unit]
    by_target = {entry.target: entry for entry in entries}
    suspect = diagnosis.first_suspect if diagnosis else None
    leading = by_target.get(suspect or "", by_target[watched[0].target] if watched and not diagnosis else entries[0])
    serviced = [entry.time for entry in fleet.log.of(unit, ())]

    def titled(name: str) -> str:
        measure = fleet.settings.field(name).measure
        return f"{name} ({measure})" if measure else name

    def charts_of(entry: Standing) -> Charts:
        target = entry.target
        shown = titled(target)
        charts = Charts(among_peers=_among_peers(shown, unit, latest[Key(target, entry.group or "")]))
        since = diagnosis.since if diagnosis and target == suspect else entry.since
        if len(points := traces.points.get(target, np.zeros(0))):
            charts.over_time = plots.readings(shown, points, since)
        if len(periods := traces.periods.get(target, np.zeros(0))) > 1:
            diagnosed = [diagnosis for diagnosis in (*past, *diagnoses) if target in diagnosis.targets]
            charts.trend = plots.trend(shown, periods, diagnosed, serviced)
        return charts

    evidence = charts_of(leading)
    if diagnosis and diagnosis.comparison and not _shows_the_fault(traces.points.get(suspect or ""), diagnosis):
        # The errors of a target that the suspect disturbs still tell what it was like before.
        errors = evidence.over_time[1:] if leading.target != suspect else []
        evidence.over_time = (
            plots.comparison(titled(diagnosis.comparison.field), diagnosis.comparison, diagnosis.since) + errors
        )
    plotted = [entry for entry in entries if (plot_every_target or entry.reason) and entry is not leading]
    sensors = {entry.target: charts_of(entry) for entry in plotted}
    return Story(unit, diagnoses, past, past_verdicts, entries, watched, evidence, sensors)


def _shows_the_fault(points: np.ndarray | None, diagnosis: Diagnosis) -> bool:
    return points is not None and (points["time"] >= diagnosis.since).sum() >= _FEWEST_POINTS_OF_A_FAULT
