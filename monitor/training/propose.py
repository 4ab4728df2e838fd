"""init: proposes a configuration from data."""

import json
import logging
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.settings import Files
from monitor.stats.intervals import rows_needed
from monitor.training.survey import Survey, survey, words

log = logging.getLogger(__name__)

_MOST_TARGETS = 3
_MOST_FEATURES = 8
_MOST_COLUMNS = 80
_FEWEST_ROWS = 60
_COPY_CORRELATION = 0.9997
_OUTPUT_WORDS = {"fuel", "flow", "fflow", "ff", "power", "p", "consumption", "torque", "thrust", "output", "kw"}
_SPEED_WORDS = {"ias", "airspeed", "speed", "rpm", "tas"}
_NO_SENSOR_WORDS = {"lat", "latitude", "lon", "lng", "longitude", "index", "unnamed", "row", "id"}


def propose(paths: Sequence[Path]) -> str:
    try:
        options = Files(
            **{key: value for key in Files.model_fields if (value := os.environ.get(f"MONITOR_FILES__{key.upper()}"))}
        )
    except ValueError as error:
        raise InputError(str(error)) from None
    found, warnings = survey(paths, options), []
    columns = {}
    for name, values in found.numbers.items():
        steps = np.diff(values)
        if np.nanmin(values) == np.nanmax(values):
            warnings.append(f"{name} is constant, and is left out.")
        elif not (set(words(name)) & _NO_SENSOR_WORDS or np.mean(steps > 0) > 0.98):
            columns[name] = values
    columns = dict(list(columns.items())[:_MOST_COLUMNS])
    if len(columns) < 2:
        raise InputError(f"A target and a feature need two numeric columns that vary. The files have {list(columns)}.")
    activity = _activity(columns)
    table = np.column_stack(list(columns.values()))
    table = table[columns[activity[0]] > activity[1]] if activity else table
    if len(table) < _FEWEST_ROWS:
        raise InputError(f"The files have {len(table)} usable records, and a model needs at least {_FEWEST_ROWS}.")
    targets = _targets(list(columns), table, warnings)
    if found.date_order_unknown:
        warnings.append("The dates may have the day or the month first: check records.date_order.")
    for warning in warnings:
        log.warning("%s", warning)
    alpha = next(alpha for alpha in (0.01, 0.05) if len(table) >= 2 * rows_needed(alpha) or alpha == 0.05)
    return _document(found, options, activity, targets, alpha, warnings)


def _activity(columns: dict[str, np.ndarray]) -> tuple[str, float] | None:
    """A speed or an output that often rests at zero shows when the unit is idle."""
    for wanted, share in ((_SPEED_WORDS, 0.4), (_OUTPUT_WORDS, 0.0)):
        for name, values in columns.items():
            running = values[values > 0]
            if (
                set(words(name)) & wanted
                and 0.03 < np.mean(values <= 0) < 0.7
                and np.nanmin(values) > -0.1 * running.max()
            ):
                return name, float(f"{share * np.quantile(running, 0.9):.1g}")
    return None


def _targets(names: list[str], table: np.ndarray, warnings: list[str]) -> list[tuple[str, list[str], float]]:
    """Outputs such as fuel flow or power if there are any, else the columns that the others explain best."""
    table = np.where(np.isnan(table), np.nan_to_num(np.nanmedian(table, axis=0)), table)[:: len(table) // 6000 + 1]
    scaled = (table - table.mean(axis=0)) / np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), np.inf)
    correlation = np.abs(scaled.T @ scaled) / len(scaled)
    copies = (correlation > _COPY_CORRELATION) & ~np.eye(len(names), dtype=bool)
    terms = np.clip(scaled, -5, 5)[:, :, None] ** np.arange(1, 4)
    design = np.column_stack([terms.reshape(len(scaled), -1), np.ones(len(scaled))])
    test = np.arange(len(scaled)) * 9 // len(scaled) % 3 == 1
    grams = design[~test].T @ design[~test], design[test].T @ design[test]

    def unexplained(target: int, features: list[int]) -> float:
        """The held-out error of an additive cubic model, as a share of the variance."""
        at, goal = [3 * feature + power for feature in features for power in range(3)] + [-1], 3 * target
        weights = np.linalg.solve(grams[0][np.ix_(at, at)] + 1e-3 * np.eye(len(at)), grams[0][at, goal])
        error = grams[1][goal, goal] - 2 * weights @ grams[1][at, goal] + weights @ grams[1][np.ix_(at, at)] @ weights
        return float(error / test.sum())

    def choose(target: int) -> tuple[list[int], float]:
        chosen: list[int] = []
        left = np.inf
        while len(chosen) < _MOST_FEATURES:
            free = [
                at
                for at in range(len(names))
                if at != target and at not in chosen and not copies[at, [target, *chosen]].any()
            ]
            best = min(free, key=lambda at: unexplained(target, [*chosen, at]), default=None)
            if best is None or unexplained(target, [*chosen, best]) > 0.98 * left:
                break
            chosen.append(best)
            left = unexplained(target, chosen)
        return chosen, left

    fits = {at: fit for at in np.flatnonzero(np.ptp(table, axis=0) > 0).tolist() if (fit := choose(at))[0]}
    if not fits:
        raise InputError("No column can be predicted from another that is not just a copy of it.")
    outputs = [at for at in fits if set(words(names[at])) & _OUTPUT_WORDS - {"p"} or words(names[at])[:1] == ["p"]]
    targets: list[int] = []
    for at in sorted([at for at in outputs if fits[at][1] < 0.5] or fits, key=lambda at: fits[at][1]):
        if not targets or (len(targets) < _MOST_TARGETS and fits[at][1] < 0.2 and correlation[at, targets].max() < 0.9):
            targets.append(at)
    for first, second in np.argwhere(np.triu(copies)):
        original, copy = (second, first) if second in targets else (first, second)
        warnings.append(
            f"{names[copy]} is just a copy of {names[original]}. As its feature it would hide every fault, so "
            "it is not one."
        )
    return [(names[at], [names[feature] for feature in fits[at][0]], 1 - fits[at][1]) for at in targets]


def _document(
    found: Survey,
    options: Files,
    activity: tuple[str, float] | None,
    targets: list[tuple[str, list[str], float]],
    alpha: float,
    warnings: list[str],
) -> str:
    def text(value: object) -> str:
        return json.dumps(value, ensure_ascii=False)

    time = found.time[0] if len(found.time) == 1 else found.time
    lines = [
        "# Proposed by `monitor init`. It works as it is, but you know your machines: check the targets and features.",
        *(f"# Warning: {' '.join(warning.split())}" for warning in warnings),
        "\n[records]",
        f"unit = {text(found.unit)}" if found.unit else '# unit = "tail"  # not found, so each file is a unit',
        f"time = {text(time)}" if time else '# time = "timestamp"  # not found, so a row is a second',
        *(['date_order = "day_first"  # or "month_first": the dates do not tell'] if found.date_order_unknown else []),
        f"cycle = {text(found.cycle)}"
        if found.cycle
        else '# cycle = "flight"  # not found, so a new file or a gap starts a cycle',
        '# group = "type"  # one model for each value',
        f"active_when = {{ {text(activity[0])} = {{ above = {activity[1]:g} }} }}  # other records are idle"
        if activity
        else "# active_when = { speed = { above = 0 } }  # leaves idle records unscored",
    ]
    if given := options.model_dump(exclude_none=True):
        lines += ["\n[files]", *(f"{key} = {text(value)}" for key, value in given.items())]
    for name, features, explained in targets:
        lines += [
            f"\n[[targets]]  # a quick model explains {max(explained, 0):.1%} of its variance",
            f"name = {text(name)}",
            "# Prefer causes to effects: a feature that falls with the target hides the fall.",
            f"features = {text(features)}",
            f"alpha = {alpha}  # the share of healthy records that is flagged",
        ]
    return "\n".join([*lines, "\n[kafka]", 'bootstrap_servers = "127.0.0.1:9092"', 'topic = "fleet-records"\n'])
