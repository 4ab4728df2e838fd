"""The two reference tasks: the share flagged and the interval score, with default settings."""

import argparse
import time

import numpy as np

from benchmarks.common import CORES, SUMMER, WINTER, configured, flight_fold, print_table, read
from monitor.ingest.batch import Batch
from monitor.intervals.scores import Status
from monitor.model import Model
from monitor.replay import fit_on_history
from monitor.settings import Settings
from monitor.stats.intervals import interval_score


def active(settings: Settings, batch: Batch) -> Batch:
    ((name, condition),) = settings.records.active_when.items()
    return batch[batch.values[:, settings.fields.index(name)] > condition.above]


def evaluate(tests: list[tuple[Model, np.ndarray]], alpha: float) -> list[float]:
    """The percentages scored and flagged, and the interval score, over models with their active test records."""
    scores = [model.score(values[:, :-1], values[:, -1], alpha) for model, values in tests]
    status, _, lower, upper, _ = (np.concatenate(column) for column in zip(*scores, strict=True))
    y, scored = np.concatenate([values[:, -1] for _, values in tests]), status <= Status.FLAGGED
    return [100 * scored.mean(), 100 * status[scored].mean(), interval_score(y, lower, upper, alpha)[scored].mean()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    results, seconds = {}, []
    for seed in range(parser.parse_args().seeds):
        for name, splits in (("flights", map(flight_fold, range(4))), ("wind", [([SUMMER], [WINTER])])):
            settings, tests = configured(name, model={"seed": seed}), []
            for training, test in splits:
                began = time.perf_counter()
                (model,) = fit_on_history(settings, [read(settings, training)], CORES)
                seconds.append(time.perf_counter() - began)
                tests.append((model, active(settings, read(settings, test)).values))
            for alpha in (0.05, 0.01):
                results.setdefault((name, alpha), []).append(evaluate(tests, alpha))
    rows = [
        [*key, *(", ".join(f"{value:.3g}" for value in own) for own in np.transpose(runs))]
        for key, runs in results.items()
    ]
    print_table(
        f"One value for each seed. Median fit: {np.median(seconds):.0f} s",
        ["Task", "alpha", "Scored, %", "Flagged, %", "Interval score"],
        rows,
    )


if __name__ == "__main__":
    main()
