"""Gathers what a chart shows of one sensor: its readings, what it should have read, and the same of the peers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from monitor.diagnose.diagnosis import Alert, Diagnosis, Suspect
from monitor.engine.traces import Trace
from monitor.ledger.chart import ROW
from monitor.maintenance import Entry
from monitor.report.content import Fleet, Unit
from monitor.settings import Settings
from monitor.stats.runs import Runs
from monitor.text import A_YEAR

# All but the first two are NaN for a record that was not scored.
SAMPLE = np.dtype([(name, "f8") for name in ("time", "reading", "expected", "error", "lower", "upper")])

_MOST_PEERS = 12
_SAMPLES_BEFORE = 100  # that a chart opens on, if the fault's own length does not reach further back
_SAMPLES_AFTER = 20
FIELDS_OF_AN_ENTRY = 3
_LAST_DATE = 7000 * A_YEAR


@dataclass(frozen=True)
class Evidence:
    """Of one field. Times are seconds on the records' clock."""

    field: str
    unit: str  # empty for an incident
    samples: np.ndarray  # SAMPLEs in the order of time; for an incident, the typical unit's
    peers: dict[str, np.ndarray]  # likewise, by name
    entries: list[Entry]
    periods: np.ndarray  # the ROWs of the unit's ledger
    going_by: str | None = None  # the target whose error tells that of this field, if it is only a feature
    stretch: tuple[float, float] | None = None  # the time in question
    stretch_name: str = ""
    alerts: Sequence[Alert] = ()
    tolerance: float | None = None  # the default one

    @property
    def window(self) -> tuple[float, float]:
        """The time that the chart opens on. There must be samples or periods."""
        time = self.samples["time"] if len(self.samples) else self.periods["time"]
        if self.stretch is None:
            return float(time[0]), float(time[-1])
        start, end = self.stretch
        earlier = time[time < start][-_SAMPLES_BEFORE:].min(initial=start)
        later = time[time > end][:_SAMPLES_AFTER].max(initial=end)
        first = max(min(earlier, start - (end - start)), min(time[0], start))
        last = min(max(later, end + (end - start) / 2), max(time[-1], end))
        return float(first), float(last)


def of_field(fleet: Fleet, unit: Unit, name: str, suspect: Suspect | None = None) -> Evidence:
    """The ``suspect`` is that field, if a diagnosis blames it."""
    others = [other for other in fleet.units_of(unit.group) if other != unit][:_MOST_PEERS]
    return Evidence(
        field=name,
        unit=unit.name,
        samples=_samples(fleet.trace(unit), name, suspect, fleet.settings),
        peers={other.name: _samples(fleet.trace(other), name, suspect, fleet.settings) for other in others},
        entries=fleet.entries_of(unit.name),
        periods=fleet.periods(unit, name),
        going_by=_going_by(suspect, fleet.settings),
    )


def of_diagnosis(fleet: Fleet, diagnosis: Diagnosis) -> list[Evidence]:
    """Its subject, and if that is a feature, the target that shows its effect best."""
    return [during(fleet, diagnosis, name) for name in dict.fromkeys([diagnosis.field_name, diagnosis.leading_target])]


def during(fleet: Fleet, diagnosis: Diagnosis, name: str) -> Evidence:
    """Any field, about the time of a diagnosis or an incident."""
    is_subject = name == diagnosis.field_name
    suspect = diagnosis.subject if is_subject else None
    if diagnosis.is_incident:
        evidence = _of_fleet(fleet, diagnosis, name, suspect)
    else:
        evidence = of_field(fleet, Unit(diagnosis.group, diagnosis.unit), name, suspect)
    if is_subject:
        samples = _with_search(evidence.samples, diagnosis, fleet)
        evidence = replace(evidence, samples=samples, tolerance=diagnosis.tolerance)
    end = evidence.samples["time"].max(initial=diagnosis.opened) if diagnosis.closed is None else diagnosis.closed
    return replace(evidence, stretch=(diagnosis.since, float(end)), stretch_name="onset", alerts=diagnosis.alerts)


def of_entry(fleet: Fleet, unit: Unit, entry: Entry) -> list[Evidence]:
    """Those targets of the entry's part that were farthest off in the time before it."""
    settings = fleet.settings
    stretch = entry.time - settings.maintenance.before, entry.time
    trace = fleet.trace(unit)
    trace = trace[(trace.time >= stretch[0]) & (trace.time <= stretch[1])]

    def error_in_intervals(target: str) -> float:
        samples = _samples(trace, target, None, settings)
        samples = samples[samples["upper"] > samples["lower"]]
        return abs(float(np.median(samples["error"] / (samples["upper"] - samples["lower"])))) if len(samples) else 0.0

    targets = [target.name for target in settings.targets]
    targets = sorted([name for name in targets if entry.mends(name)] or targets, key=error_in_intervals, reverse=True)
    return [
        replace(of_field(fleet, unit, name), stretch=stretch, stretch_name="a warning counts from here")
        for name in targets[:FIELDS_OF_AN_ENTRY]
    ]


def _of_fleet(fleet: Fleet, incident: Diagnosis, name: str, suspect: Suspect | None) -> Evidence:
    named = set(incident.units)
    units = sorted(fleet.units_of(incident.group), key=lambda unit: unit.name not in named)[:_MOST_PEERS]
    peers = {unit.name: _samples(fleet.trace(unit), name, suspect, fleet.settings) for unit in units}
    samples = _typical(np.concatenate([np.zeros(0, SAMPLE), *peers.values()]))
    if suspect and suspect.shared:
        peers = {}
    entries = [entry for unit in units for entry in fleet.entries_of(unit.name)]
    return Evidence(name, "", samples, peers, entries, np.zeros(0, ROW), _going_by(suspect, fleet.settings))


def _typical(samples: np.ndarray) -> np.ndarray:
    """For each moment of several units' ``samples``: that of the unit whose error is in the middle."""
    if not len(samples):
        return samples
    samples = samples[np.lexsort((samples["error"], samples["time"]))]  # NaN comes last
    moments = Runs(samples["time"])
    return samples[moments.first + moments.total(~np.isnan(samples["error"])) // 2]


def _going_by(suspect: Suspect | None, settings: Settings) -> str | None:
    if suspect is None or not suspect.offset or any(target.name == suspect.field for target in settings.targets):
        return None
    return suspect.witness


def _samples(trace: Trace, name: str, suspect: Suspect | None, settings: Settings) -> np.ndarray:
    samples = np.zeros(len(trace.time), SAMPLE)
    samples["time"] = trace.time
    for kind in ("reading", "expected", "lower", "upper"):
        values = trace.column(kind, name)
        samples[kind] = np.where(np.isfinite(values), values, np.nan)
    if suspect and (witness := _going_by(suspect, settings)):
        witnessed = _samples(trace, witness, None, settings)
        known = np.isin(trace.time, witnessed["time"])
        errors = witnessed["error"][np.searchsorted(witnessed["time"], trace.time[known])]
        samples["expected"][known] = samples["reading"][known] - suspect.per_error * errors
    return _with_errors(samples, settings.field(name).angle)


def _with_search(samples: np.ndarray, diagnosis: Diagnosis, fleet: Fleet) -> np.ndarray:
    """Adds the records that its suspect was found in. They stay with it, however thin its unit's trace has become."""
    searched = diagnosis.comparison
    if searched is None or searched.field != diagnosis.field_name:
        return samples
    more = np.full(len(searched.time), np.nan, SAMPLE)
    more["time"] = searched.time
    more["reading"] = searched.read
    more["expected"] = searched.expected
    more = more[~np.isin(more["time"], samples["time"][~np.isnan(samples["expected"])])]
    samples = samples[~np.isin(samples["time"], more["time"])]
    return _with_errors(np.concatenate([samples, more]), fleet.settings.field(searched.field).angle)


def _with_errors(samples: np.ndarray, turn: float | None) -> np.ndarray:
    """In the order of time, and without those that can't be drawn."""
    samples = samples[np.isfinite(samples["reading"]) & (np.abs(samples["time"]) < _LAST_DATE)]
    samples = samples[np.argsort(samples["time"], kind="stable")]
    errors = samples["reading"] - samples["expected"]
    samples["error"] = (errors + turn / 2) % turn - turn / 2 if turn else errors
    return samples
