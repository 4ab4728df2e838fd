"""Finds what a group's units have together, by following the typical unit as if it were one more unit.

Each span of the fleet's ticks, once it is over, is a span of that unit. It gets a verdict when it is beyond what the
fleet ever did in its history, when most units can't be scored, and when a field stands still in all of them. From there
on an incident is diagnosed and graded as any unit's fault is. It depends on the ticks alone, so files and Kafka agree.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from monitor.alerts.answers import Answers
from monitor.alerts.desk import MOST_PAST, investigate, regrading, with_answers
from monitor.alerts.publishing import Event
from monitor.detect.series import LEVEL, NOISE
from monitor.detect.spans import Span
from monitor.detect.verdicts import Change
from monitor.diagnose.case import Case, Verdict
from monitor.diagnose.diagnosis import FLEET_UNIT, Diagnosis
from monitor.diagnose.kept import MOST_KEPT, Kept, Look
from monitor.fleet.records import records_name
from monitor.fleet.ticks import SAMPLE_UNITS, Pool
from monitor.fleet.typical import Typical, out_of_step, typical_of
from monitor.ledger.blocks import BLOCK_RECORDS
from monitor.model import Model
from monitor.settings import Settings
from monitor.state import Key
from monitor.stats.spread import median
from monitor.text import A_YEAR, DAY, stable_hash

_LIMITS = {1: 3.0, 3: 1.3, 9: 1.0}  # for the median of so many ticks, in what the fleet ordinarily reaches
_CALM_TICKS = 9  # whose median must be under half of the limit
_MOST_NAMED = 200  # units of an incident


@dataclass(frozen=True)
class Tick:
    """A span or a day of one target that is over."""

    start: float
    end: float
    typical: Typical

    def readings(self, pool: Pool) -> np.ndarray:
        return pool.at(self.start, daily=self.end - self.start >= DAY)


@dataclass(frozen=True)
class Still:
    """A field that has had one value in every sampled record ``since`` then."""

    value: float
    since: float
    records: int


@dataclass(frozen=True)
class FleetWatch:
    """All that is remembered of one group's fleet."""

    group: str
    until: float = -np.inf  # the end of the last tick that it has seen
    ticks: dict[str, list[Tick]] = field(default_factory=dict)  # the latest of each target
    stills: dict[str, Still] = field(default_factory=dict)  # by field
    case: Case = field(default_factory=Case)

    @property
    def incidents(self) -> list[Diagnosis]:
        return [*self.case.past, *self.case.diagnoses]

    def is_misdated(self, clock: float) -> bool:
        """Whether wrong clocks have taken it far ahead. After a restart it is rightly somewhat ahead of the input."""
        return A_YEAR < clock < self.until - 10 * A_YEAR


@dataclass(frozen=True)
class Surroundings:
    """What a FleetWatch is advanced with. ``units`` gives the names of a group's units that the driver holds."""

    settings: Settings
    serving: Mapping[Key, Model]
    pools: Mapping[Key, Pool]
    units: Callable[[str], Iterable[str]]
    most_past: int | None = MOST_PAST
    answers: Answers = field(default_factory=dict)

    def models(self, group: str) -> dict[str, Model]:
        """By target: those that give verdicts."""
        return {key.target: model for key, model in self.serving.items() if key.group == group and model.baseline}

    def has_new_ticks(self, watch: FleetWatch, clock: float) -> bool:
        """A quick look, which may say so in vain."""
        spans = [model.baseline.span for model in self.models(watch.group).values() if model.baseline]
        return any(clock // span * span > watch.until for span in spans) or watch.is_misdated(clock)


def regraded(watch: FleetWatch, settings: Settings) -> tuple[FleetWatch, list[Event]]:
    """Holds its open incidents against today's tolerances and limits."""
    cases = {(watch.group, FLEET_UNIT): watch.case}
    cases, events = investigate(regrading(cases, settings), cases)
    return (replace(watch, case=cases[watch.group, FLEET_UNIT]) if events else watch), events


def answered_watch(watch: FleetWatch, answers: Answers) -> tuple[FleetWatch, list[Event]]:
    cases, events = with_answers({(watch.group, FLEET_UNIT): watch.case}, answers)
    case = cases[watch.group, FLEET_UNIT]
    return (watch if case is watch.case else replace(watch, case=case)), events


def advanced(watch: FleetWatch, clock: float, around: Surroundings) -> tuple[FleetWatch, list[Event]]:
    """Over all the ticks that have ended by ``clock``, which every partition must have passed."""
    events: list[Event] = []
    if watch.is_misdated(clock):
        watch = replace(watch, until=-np.inf)
    if not around.has_new_ticks(watch, clock):
        return watch, events
    ended = sorted(_ended_ticks(watch, clock, around), key=lambda entry: entry[1].end)
    for end, together in groupby(ended, lambda entry: entry[1].end):
        watch, look = _seen(watch, end, dict(together), around)
        if look.changes or watch.case.verdicts:
            owner = (watch.group, FLEET_UNIT)
            cases, new_events = investigate([look], {owner: watch.case}, around.most_past, answers=around.answers)
            case = _with_units(cases[owner], watch, around)
            watch = replace(watch, case=case)
            units = {incident.id: incident.units for incident in watch.incidents}
            events += [
                event | {"units": units.get(event["incident"], [])} if "units" in event else event
                for event in new_events
            ]
    return watch, events


def _ended_ticks(watch: FleetWatch, clock: float, around: Surroundings) -> Iterator[tuple[str, Tick]]:
    """Each with its target. They are spans, but a day stands in if too few units ran at once in all of its spans."""
    for target, model in around.models(watch.group).items():
        pool = around.pools.get(Key(target, watch.group))
        baseline = model.baseline
        if not (pool and baseline):
            continue
        days_with_spans = {tick.start // DAY for tick in watch.ticks.get(target, [])}
        for readings, length in ((pool.readings.spans, baseline.span), (pool.readings.days, DAY)):
            ends = readings["tick"] + length
            readings = readings[(ends > watch.until) & (ends <= clock)]
            starts, places = np.unique(readings["tick"], return_index=True)
            for start, of_tick in zip(starts.tolist(), np.split(readings, places[1:]), strict=False):
                is_needless = length == DAY and start // DAY in days_with_spans
                if not is_needless and (typical := typical_of(of_tick, baseline.fleet_size)):
                    days_with_spans.add(start // DAY)
                    yield target, Tick(start, start + length, typical)


def _seen(watch: FleetWatch, end: float, new: dict[str, Tick], around: Surroundings) -> tuple[FleetWatch, Look]:
    """Takes in the ticks that end together, by target."""
    settings = around.settings
    models = around.models(watch.group)
    pool = around.pools.get(Key(records_name(settings), watch.group))
    records = pool.records if pool else None
    stills = watch.stills
    if records is not None:
        first, last = np.searchsorted(records["time"], [watch.until, end])
        stills = _with_records(stills, records[first:last], settings.fields)
    ticks = watch.ticks | {name: [*watch.ticks.get(name, []), tick][-_CALM_TICKS:] for name, tick in new.items()}
    watch = replace(watch, until=end, ticks=ticks, stills=stills)

    changes = [change for name in new if (change := _change(watch, models[name], settings))]
    configured = {target.name for target in settings.targets}
    dropped = [verdict for verdict in watch.case.verdicts if verdict.target not in configured]
    changes += [_closing(verdict, watch.group, end, "reconfigured") for verdict in dropped]
    # What led up to a verdict that has closed must not open another.
    watch = replace(watch, ticks=ticks | {change.key.target: [] for change in changes if change.kind == "closed"})
    onsets = {change.key.target: change.onset for change in changes if change.onset is not None}
    spans = [
        _span(tick, models[name])
        for name in new
        for tick in ticks[name]
        if tick.end > onsets.get(name, end - 1) and not tick.typical.outside > 0.5
    ]
    troubled = {change.key.target for change in changes} | {verdict.target for verdict in watch.case.verdicts}
    troubled_ticks = {models[name].key: new[name] for name in sorted(troubled & new.keys())}
    kept = _to_search(records, end, troubled_ticks, around.pools)
    served = [models.get(target.name) for target in settings.targets]
    frames = [model.encoding.typical if model else None for model in served]
    return watch, Look(watch.group, FLEET_UNIT, end, changes, kept, settings, served, frames, spans)


def _to_search(
    records: np.ndarray | None, end: float, ticks: dict[Key, Tick], pools: Mapping[Key, Pool]
) -> Kept | None:
    """The latest sampled ``records`` before ``end``, of the units that move together in the farthest of the ``ticks``.

    The others would add their own faults to the incident's size.
    """
    if records is None:
        return None
    latest = records[: np.searchsorted(records["time"], end)][-2 * MOST_KEPT :]
    if ticks:
        farthest = max(ticks, key=lambda key: abs(ticks[key].typical.level))
        readings = ticks[farthest].readings(pools[farthest])
        latest = latest[~np.isin(latest["hash"], out_of_step(readings))]
    return Kept(latest["time"], latest["values"], latest["normals"], latest["normals"]) if len(latest) else None


def _with_records(stills: dict[str, Still], records: np.ndarray, fields: list[str]) -> dict[str, Still]:
    stills = dict(stills)
    for name, column in zip(fields, records["values"].T, strict=False):
        present = np.flatnonzero(np.isfinite(column))
        if not len(present):
            continue
        value = float(column[present[-1]])
        others = present[column[present] != value]
        alike = present[present > others[-1]] if len(others) else present
        known = stills.get(name)
        if known and known.value == value and not len(others):
            stills[name] = replace(known, records=known.records + len(alike))
        else:
            stills[name] = Still(value, float(records["time"][alike[0]]), len(alike))
    return stills


def _change(watch: FleetWatch, model: Model, settings: Settings) -> Change | None:
    """What the latest tick does to the typical unit's verdict on one target."""
    old = watch.case.verdict(model.target, "own")
    ticks = watch.ticks[model.target]
    reason, onset, frozen = _reason(watch, model, settings, old.reason if old else None)
    if reason == (old.reason if old else None):
        return None
    now = ticks[-1].end
    if old and (reason is None or {reason, old.reason} == {"high", "low"}):
        return _closing(old, watch.group, now, "recovered")
    assert reason
    since = old.since if old else onset
    opened = old.opened if old else now
    error = ticks[-1].typical.error
    kind = "updated" if old else "opened"
    return Change(kind, model.key, FLEET_UNIT, reason, "own", since, opened, now, error, frozen=frozen, onset=onset)


def _closing(verdict: Verdict, group: str, time: float, cause: str) -> Change:
    return Change(
        kind="closed",
        key=Key(verdict.target, group),
        unit=FLEET_UNIT,
        reason=verdict.reason,
        basis=verdict.basis,
        since=verdict.since,
        opened=verdict.opened,
        time=time,
        deviation=verdict.deviation,
        cause=cause,
    )


def _reason(
    watch: FleetWatch, model: Model, settings: Settings, so_far: str | None
) -> tuple[str | None, float, tuple[str, ...]]:
    """Why the typical unit is off, if it is; since when; and which fields are frozen."""
    baseline = model.baseline
    assert baseline
    ticks = watch.ticks[model.target]
    norms = baseline.series[LEVEL.name]
    levels = np.array([tick.typical.level for tick in ticks]) / norms.drift_limit
    ratios = {
        "outside": np.array([4 * tick.typical.outside for tick in ticks]) - 1,
        "high": levels,
        "low": -levels,
        "noisy": np.array([tick.typical.noise for tick in ticks]) / NOISE.least[0],
    }
    found = None
    for reason, ratio in ratios.items():
        if ratio.max() <= 0.5:  # as nearly always
            continue
        is_beyond = any(median(ratio[-count:]) > limit for count, limit in _LIMITS.items() if count <= len(ratio))
        lasts = reason == so_far and max(median(ratio), ratio[-1]) > 0.5
        if found is None and (is_beyond or lasts):
            calm = np.flatnonzero(ratio[:-1] < min(ratio[-1] / 2, 1))
            found = reason, ticks[calm[-1] + 1 if len(calm) else 0].start

    # A spell that is longer than any in the history is the likeliest cause of whatever else is off.
    share = 1 / 3 if found or so_far == "stuck" else 1.0
    sampled = BLOCK_RECORDS * baseline.drawn_share * baseline.fleet_size  # records, while each unit has a block
    limits = zip(settings.target(model.target).fields, share * sampled * baseline.still_limits, strict=True)
    frozen = tuple(name for name, limit in limits if name in watch.stills and watch.stills[name].records >= limit)
    if frozen:
        return "stuck", min(watch.stills[name].since for name in frozen), frozen
    return (*found, ()) if found else (None, ticks[-1].end, ())


def _span(tick: Tick, model: Model) -> Span:
    baseline = model.baseline
    assert baseline
    typical = tick.typical
    scale = baseline.series[LEVEL.name].noise_scale
    blocks = min((tick.end - tick.start) / baseline.cadence / BLOCK_RECORDS, baseline.period_blocks)
    errors = (typical.error, typical.error)
    step = scale * float(np.expm1(typical.noise))
    return Span(model.target, tick.start, tick.end, max(round(blocks), 1), errors, (0.0, 0.0), scale, np.nan, step)


def _with_units(case: Case, watch: FleetWatch, around: Surroundings) -> Case:
    """Names the units of an incident that has none yet: those that took part in its tick, or all of a larger fleet."""
    for incident in case.diagnoses:
        model = around.models(watch.group).get(incident.targets[0])
        if incident.units or not (model and model.baseline and watch.ticks.get(model.target)):
            continue
        tick = watch.ticks[model.target][-1]
        readings = tick.readings(around.pools[model.key])
        names = {*model.baseline.units, *around.units(watch.group)}
        if len(readings) < SAMPLE_UNITS:
            has_moved = ~(np.abs(readings["values"][:, 0]) < abs(tick.typical.level) / 2)
            is_shared = incident.subject is not None and incident.subject.shared
            hashes = set(readings["hash"][has_moved | is_shared].tolist())
            names = {name for name in names if stable_hash(name) in hashes}
        case = case.with_diagnosis(replace(incident, units=sorted(names)[:_MOST_NAMED]))
    return case
