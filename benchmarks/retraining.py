"""Weekly retraining on real fleets: its CPU time beside a first fit's, and its intervals beside a fresh model's."""

import argparse
import time
import tomllib
from collections import Counter
from dataclasses import replace

import numpy as np

from benchmarks.common import DATA, print_table
from monitor.ingest.batch import Batch
from monitor.ingest.files.timeline import read_files
from monitor.maintenance import Log
from monitor.model import Model
from monitor.offline.history import history_of
from monitor.offline.replay import Replay
from monitor.propose.build import propose
from monitor.settings import Settings
from monitor.stats.intervals import interval_score
from monitor.text import DAY
from monitor.training.draft import scores_of
from monitor.training.retrain import retrain
from monitor.training.training_set import TrainingSet
from monitor.workflows.fitting import fit_timeline
from monitor.workflows.progress import stages

_COMPARED = (26, 28, 30)  # after so many retrainings
_TRIED_ON = 28 * DAY  # after each of those
# The files, the end of the history, and every how manieth of `init`'s targets is taken.
_FLEETS = {
    "turbines": (sorted(DATA.glob("logged-turbines/*/*.parquet")), "2017-02-01", 9),
    "inverters": (sorted(DATA.glob("inverters/*.parquet")), "2014-07-01", 1),
}


def _quality(model: Model, data: TrainingSet) -> tuple[float, float]:
    """The interval score of a usual day, which a fault does not move, and the share flagged."""
    scores = scores_of(model, data, offsets=model.offsets_of(data.units), everywhere=True)
    losses = interval_score(data.observed, scores.lower, scores.upper, model.alpha)
    days = data.periods()
    return float(np.exp(np.log(np.bincount(days, losses) / np.bincount(days)).mean())), float(scores.status.mean())


def measure(name: str, seed: int) -> list:
    paths, end, every = _FLEETS[name]
    config = tomllib.loads(propose(paths))
    settings = Settings(**config | {"targets": config["targets"][::every], "fields": {}, "model": {"seed": seed}})
    history, later = read_files(settings, paths).cut_at(np.datetime64(end, "s").astype(float))
    records = Batch.join(list(later))
    with stages() as progress:
        fit_timeline(settings, history.cut_at(history.span()[0] + 60 * DAY)[0], Log(), progress, {}.get)  # loads code
        began = time.process_time()
        fitted = fit_timeline(settings, history, Log(), progress, {}.get)
        first_fit = (time.process_time() - began) / len(fitted.models)
    replay = Replay(settings, fitted.models)
    for model in fitted.models:
        replay.scheduler.keep_history(model, fitted.samples[model.key])
    rounds = Counter()
    seconds = []
    kinds = Counter()
    pairs = []
    for _ in replay.feed(records):
        if all(rounds[key] >= max(_COMPARED) for key in replay.serving):
            break
        while job := replay.next_job():
            began = time.process_time()
            outcome = retrain(job, 1)
            spent = time.process_time() - began
            replay.finish(outcome)
            if job.cause == "schedule":
                seconds.append(spent)
                kinds[bool(outcome.model and outcome.model.provenance.refreshes)] += 1
            rounds[job.key] += 1
            if rounds[job.key] in _COMPARED and (fresh := retrain(replace(job, serving=None), 1).model):
                now = job.data.rows["time"].max()
                ahead = history_of(settings, [records[(records.time > now) & (records.time < now + _TRIED_ON)]])
                pairs.append([_quality(model, ahead.samples[job.key]) for model in (replay.serving[job.key], fresh)])
    scores, flagged = np.array(pairs).T
    costs = [np.median(seconds) / first_fit, np.mean(seconds) / first_fit]
    ratios = scores[0] / scores[1]
    shares = " and ".join(f"{share:.2%}" for share in np.median(flagged, axis=1))
    return [name, seed, f"{kinds[True]} of {len(seconds)}", *costs, np.exp(np.log(ratios).mean()), ratios.max(), shares]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--only", nargs="+", choices=_FLEETS, default=list(_FLEETS))
    arguments = parser.parse_args()
    header = ["Fleet", "Seed", "Refreshed", "Median CPU time, over a first fit's", "Mean"]
    header += ["Interval score after 26 to 30, over a fresh model's", "At worst", "Flagged by each"]
    print_table("Retraining", header, (measure(name, seed) for name in arguments.only for seed in arguments.seeds))


if __name__ == "__main__":
    main()
