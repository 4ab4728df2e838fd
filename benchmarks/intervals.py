"""The intervals on the reference tasks, with default settings: how well they are calibrated, and how sharp."""

import argparse
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from benchmarks.common import CORES, print_table
from benchmarks.tasks import TASKS, Split
from monitor.engine.step import Context, Engine, Step
from monitor.ingest.batch import Batch
from monitor.intervals.scores import Status
from monitor.model import Model
from monitor.settings import Settings
from monitor.stats.intervals import interval_score

Trial = tuple[Split, list[Model]]  # a split, and what was fitted on its training records

INTERVAL_TASKS = ("flights", "wind", "airline")
SUNNY = 0.2  # the irradiation above which no output is an outage
_WEEK = 7 * 86400


def active(settings: Settings, batch: Batch) -> Batch:
    ((name, condition),) = settings.records.active_when.items()
    return batch[batch.values[:, settings.fields.index(name)] > condition.above]


def _steps(split: Split, models: list[Model], alpha: float | None) -> list[Step]:
    targets = [target.model_copy(update={"alpha": alpha or target.alpha}) for target in split.settings.targets]
    engine = Engine(split.settings.model_copy(update={"targets": targets}))
    contexts = {model.key: Context(model) for model in models}
    return [engine.step(split.test, contexts.__getitem__, 0.0), engine.close_records(contexts.__getitem__)]


def held_out_records(trials: Iterable[Trial], alpha: float | None = None) -> pd.DataFrame:
    """A row for each target and active, complete test record, as `monitor score` would score it at ``alpha``."""
    frames = []
    for split, models in trials:
        for step in _steps(split, models, alpha):
            for scored in step.scored:
                columns = scored.scores._asdict() | {
                    "split": split.name,
                    "target": scored.key.target,
                    "unit": step.batch.unit[scored.rows],
                    "time": step.batch.time[scored.rows],
                    "observed": scored.observed,
                    "risk_bound": scored.model.risk_bound,
                }
                frames.append(pd.DataFrame(columns))
    records = pd.concat(frames, ignore_index=True)
    return records[~records["status"].isin([Status.IDLE, Status.INCOMPLETE])]


def interval_figures(trials: Iterable[Trial], alpha: float) -> pd.DataFrame:
    """For each target, the shares ``scored`` and ``flagged``, and the mean interval ``score``."""
    records = held_out_records(trials, alpha)
    scored = records["status"] <= Status.FLAGGED
    score = interval_score(records["observed"], records["lower"], records["upper"], alpha)
    figures = pd.DataFrame({"scored": scored, "flagged": records["status"].where(scored), "score": score})
    return figures.groupby(records["target"], sort=False).mean()


def outages_flagged(trial: Trial) -> float:
    """The share of a solar plant's June outages that is flagged. One that is not scored counts as missed."""
    truth = trial[0].truth
    outages = truth[(truth["AC_POWER"] == 0) & (truth["IRRADIATION"] > SUNNY)]
    status = outages.merge(held_out_records([trial]), "left", on=["unit", "time"])["status"]
    return float((status == Status.FLAGGED).mean())


def risk_bound_held(trials: Iterable[Trial]) -> tuple[pd.Series, pd.Series]:
    """Whether the mean absolute error was within its model's bound: on each whole test set, and on each cycle.

    The bound is stated for the first. A cycle is a flight, or a week of a turbine.
    """
    records = held_out_records(trials).dropna()
    week = (records["time"] - records.groupby("unit")["time"].transform("min")) // _WEEK
    excess = (records["observed"] - records["expected"]).abs() - records["risk_bound"]
    model = [records["split"], records["target"]]
    return excess.groupby(model).mean() <= 0, excess.groupby([*model, records["unit"], week]).mean() <= 0


def print_tables(seeds: Sequence[dict[str, list[Trial]]]) -> None:
    """``seeds`` has, for each seed, the trials of the solar task and of the INTERVAL_TASKS."""
    rows = []
    for name in INTERVAL_TASKS:
        for alpha in (0.05, 0.01):
            figures = pd.concat([interval_figures(trials[name], alpha) for trials in seeds])
            for target, own in figures.groupby("target", sort=False):
                scored = f"{own['scored'].min():.1%}"
                rows.append([name, target, alpha, scored, _each(own["flagged"], ".1%"), _each(own["score"], ".3g")])
    print_table("Intervals, for each seed", ["Task", "Target", "alpha", "Scored", "Flagged", "Interval score"], rows)

    plants = zip(*(trials["solar"] for trials in seeds), strict=True)
    rows = [[trials[0][0].name, _each(map(outages_flagged, trials), ".1%")] for trials in plants]
    print_table("Outages flagged, for each seed", ["Plant", "Flagged"], rows)

    rows = []
    for name in INTERVAL_TASKS:
        by_seed = [risk_bound_held(trials[name]) for trials in seeds]
        held = map(np.concatenate, zip(*by_seed, strict=True))
        rows.append([name, *(f"{own.sum()} of {len(own)}" for own in held)])
    print_table("How often the 95% risk bound held, over all seeds", ["Task", "Whole test sets", "Single cycles"], rows)


def _each(values: Iterable[float], form: str) -> str:
    return ", ".join(format(value, form) for value in values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    names = (*INTERVAL_TASKS, "solar")
    print_tables(
        [
            {name: [(split, split.fit(seed, CORES)) for split in TASKS[name]()] for name in names}
            for seed in range(parser.parse_args().seeds)
        ]
    )


if __name__ == "__main__":
    main()
