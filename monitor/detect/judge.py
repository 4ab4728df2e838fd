"""Takes one target's blocks through every test, to verdicts."""

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from monitor.detect import shifts
from monitor.detect.alarms import ALARM, Reason, patience
from monitor.detect.baseline import PERIOD, Baseline
from monitor.detect.outside import OUTSIDE, find_outside
from monitor.detect.series import LEVEL, NOISE, SERIES, Series
from monitor.detect.stuck import STUCK, find_stuck
from monitor.detect.succession import meet_baseline
from monitor.detect.verdicts import TESTS, VERDICTS, Change, apply_alarms
from monitor.detect.watch_list import TREND, follow_trends
from monitor.fleet import recent
from monitor.fleet.ticks import SERIES_SHARED, Peers, fleet_now, fleet_on_day
from monitor.ledger.periods import OPEN_PERIOD, cut_periods
from monitor.settings import Settings
from monitor.state import Key, Units
from monitor.stats.runs import Runs

DETECTOR_STATE = [OPEN_PERIOD, TREND, STUCK, OUTSIDE, *(series.schema for series in SERIES), VERDICTS]

_RECORDS_TO_JUDGE = 256  # before which a unit without a verdict is unknown, and not healthy


class Setting(NamedTuple):
    """A block's place among its unit's periods and in the fleet. Each array has an entry for each block."""

    begins: np.ndarray  # a period
    fleet: np.ndarray  # this and the next are (block, value), as from ``fleet_now`` and ``fleet_on_day``
    fleet_day: np.ndarray
    fleet_least: np.ndarray


@dataclass(frozen=True)
class Judged:
    changes: list[Change]  # their ``record`` is that of their block
    suspected: np.ndarray  # (block,): some test is well on its way to an alarm, or still bears one out
    standings: np.ndarray  # (block,): of the level, as in shifts.py
    periods: np.ndarray  # the PERIODs that have closed; their unit is a slot

    @classmethod
    def nothing(cls) -> "Judged":
        return cls([], np.zeros(0, bool), np.zeros(0, shifts.STANDING), np.zeros(0, PERIOD))


def fleet_values(blocks: np.ndarray, baseline: Baseline, places: np.ndarray) -> np.ndarray:
    """What each block tells the fleet, as ``recent.report`` takes it. ``places`` are its unit's in the baseline."""
    values = np.full((len(blocks), recent.DEVIATION + 1), np.nan)
    for series in SERIES:
        norms = baseline.series.get(series.name)
        if norms and series.shared_as is not None:
            deviation = series.values(blocks, baseline) - norms.centre - np.append(norms.normals, 0.0)[places]
            values[:, series.shared_as] = deviation * _precision(series, blocks, baseline) / norms.noise_scale
            if series is LEVEL:
                values[:, recent.DEVIATION] = deviation
    values[:, recent.OUTSIDE] = blocks["outside"]
    values[:, recent.ERROR] = blocks["error"]
    return values


def _precision(series: Series, blocks: np.ndarray, baseline: Baseline) -> np.ndarray | float:
    if series is not LEVEL or baseline.steady_scale:
        return 1.0
    return baseline.series[LEVEL.name].noise_scale / blocks["scale"].astype(float)


def place_blocks(units: Units, target: str, blocks: np.ndarray, baseline: Baseline, peers: Peers) -> Setting:
    """Cuts them into periods, and looks up what the fleet did at their times."""
    ended = cut_periods(units.table(OPEN_PERIOD, target).rows, blocks, baseline.by_day, np.inf)
    time = blocks["time"]
    weather = np.ones(SERIES_SHARED + 1)  # two units that are outside together have met new conditions
    for series in SERIES:
        if series.shared_as is not None:
            norms = baseline.series.get(series.name)
            weather[series.shared_as] = norms.weather / norms.noise_scale if norms else 0.0
    now = fleet_now(peers, time, baseline.moment, weather)
    return Setting(~np.isnan(ended), now, *fleet_on_day(peers, ended, time))


def meet_model(units: Units, target: str, slots: np.ndarray, baseline: Baseline) -> None:
    """To be called before any of these units is judged."""
    strangers = slots[units.table(LEVEL.schema, target).rows["baseline"][slots] != baseline.stamp]
    if not len(strangers):
        return
    places = baseline.places_of([units.names[slot] for slot in strangers.tolist()])
    for series in SERIES:
        if norms := baseline.series.get(series.name):
            meet_baseline(units.table(series.schema, target).rows, strangers, places, baseline, norms)


def judge(
    units: Units,
    key: Key,
    blocks: np.ndarray,
    values: np.ndarray,
    setting: Setting,
    baseline: Baseline,
    settings: Settings,
) -> Judged:
    """Folds BLOCKs, which come unit by unit, into their units. No result depends on how they are cut into calls.

    ``values`` is (block, field) in float32: the readings of ``Target.fields`` in each block's last record.
    """
    calm_blocks = baseline.calm_blocks(settings)
    stuck_rows = units.table(STUCK, key.target).rows
    stuck, suspected = find_stuck(stuck_rows, blocks, values, baseline.still_limits, calm_blocks)
    outside_rows = units.table(OUTSIDE, key.target).rows
    fleet_outside = setting.fleet[:, recent.OUTSIDE]
    outside, is_leaving = find_outside(outside_rows, blocks, fleet_outside, baseline.cadence, calm_blocks)
    suspected |= is_leaving
    alarms = [(STUCK.name, Reason.STUCK * alarm["side"], alarm) for alarm in stuck]
    alarms += [(OUTSIDE.name, Reason.OUTSIDE * alarm["side"], alarm) for alarm in outside]

    changing = suspected.copy()
    standings = {}
    periods = []
    for series in SERIES:
        if series.name not in baseline.series:
            continue
        inputs = _inputs(series, blocks, setting, baseline)
        if series is not LEVEL:  # a unit that has always been off may be noisier than the fleet, but not than it was
            inputs["value"][changing] = np.nan
            inputs["may_differ"] |= suspected
        rows = units.table(series.schema, key.target).rows
        standing, shifted, closed = _follow(rows, inputs, baseline.limits(series.name, series.share, settings))
        closed["series"] = SERIES.index(series)
        shifted["size"] *= series is LEVEL  # only a level has a size in the target's units
        alarms += [(series.name, (Reason.NONE, *series.reasons)[alarm["side"]], alarm) for alarm in shifted]
        changing |= standing["changing"]
        suspected |= standing["suspected"]
        standings[series.name] = standing
        periods.append(closed)

    changes = _change_verdicts(units, key, blocks, alarms, settings.target(key.target).fields)
    _show(units, key.target, Runs(blocks["slot"]), baseline)
    return Judged(changes, suspected, standings[LEVEL.name], np.concatenate(periods))


def _inputs(series: Series, blocks: np.ndarray, setting: Setting, baseline: Baseline) -> np.ndarray:
    norms = baseline.series[series.name]
    inputs = np.zeros(len(blocks), shifts.INPUT)
    for name in ("slot", "time", "onset", "widening"):
        inputs[name] = blocks[name]
    inputs["value"] = series.values(blocks, baseline) - norms.centre
    inputs["precision"] = _precision(series, blocks, baseline)
    inputs["begins"] = setting.begins
    inputs["may_differ"] = baseline.unlike
    inputs["fleet_day"] = np.nan
    if series.shared_as is not None:
        inputs["fleet"] = setting.fleet[:, series.shared_as] * norms.noise_scale
        inputs["fleet_day"] = setting.fleet_day[:, series.shared_as] * norms.noise_scale
    if series is LEVEL:
        inputs["load"] = blocks["expected"]
        inputs["fleet_least"] = setting.fleet_least * norms.noise_scale
        inputs["roughness"] = blocks["roughness"] * blocks["scale"] * inputs["precision"]
    return inputs


def _follow(rows: np.ndarray, inputs: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The STANDINGs, the ALARMs and the closed PERIODs."""
    standings = np.empty(len(inputs), shifts.STANDING)
    alarms = np.zeros(2 * len(inputs), ALARM)
    periods = np.empty(np.count_nonzero(inputs["begins"]), PERIOD)
    alarm_count, period_count = shifts.follow(rows, inputs, limits, standings, alarms, periods)
    return standings, alarms[:alarm_count], periods[:period_count]


def _change_verdicts(
    units: Units, key: Key, blocks: np.ndarray, alarms: list[tuple[str, int, np.void]], fields: list[str]
) -> list[Change]:
    """Each ALARM comes with the name of its test and its Reason. They are rare, so this loop costs little."""
    rows = units.table(VERDICTS, key.target).rows
    alarms.sort(key=lambda entry: entry[2]["block"])
    changes = []
    for at, together in groupby(alarms, lambda entry: entry[2]["block"]):
        block = blocks[at]
        numbered = [(TESTS.index(test), reason, alarm) for test, reason, alarm in together]
        changes += apply_alarms(key, units.names[block["slot"]], rows[block["slot"]], block, numbered, fields)
    return changes


def _show(units: Units, target: str, runs: Runs, baseline: Baseline) -> None:
    """Brings up to date what pages and metrics read."""
    slots = runs.keys
    rows = units.table(VERDICTS, target).rows
    needed = np.ceil(patience(baseline.cadence, _RECORDS_TO_JUDGE))
    rows["blocks_judged"][slots] = np.minimum(rows["blocks_judged"][slots] + runs.sizes, needed)
    rows["judged"][slots] |= rows["blocks_judged"][slots] >= needed
    level = units.table(LEVEL.schema, target).rows
    follow_trends(units.table(TREND, target).rows, slots, level, units.table(NOISE.schema, target).rows)
    reasons = rows["reason"][slots]
    if reasons.any():  # the size of a shift is known ever better while it lasts
        at, basis = np.nonzero(np.isin(reasons, LEVEL.reasons) & (level["side"][slots] != 0))
        rows["deviation"][slots[at], basis] = level["size"][slots[at], basis]
