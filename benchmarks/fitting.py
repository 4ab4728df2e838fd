"""`monitor fit` with `init`'s configuration on the piston engine, beside a release. It needs the git history."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, check_out, print_table
from benchmarks.replay import run
from benchmarks.scoreboard.tasks.piston import HISTORY, RECENT
from monitor.stats.intervals import interval_score
from tools.daemon import MONITOR

_ALPHA = 0.01  # as `init` proposes


def measure(source: Path, config: Path, model: Path) -> tuple[float, pd.Series]:
    """The fit's CPU seconds, and each target's mean interval score on the later logs."""
    options = ["-c", config, "--model", model]
    cost = run(source, "fit", *options, *(path.resolve() for path in HISTORY))
    run(source, "score", *options, "--records", model / "records.csv", *(path.resolve() for path in RECENT))
    records = pd.read_csv(model / "records.csv").dropna()
    scores = interval_score(records["observed"], records["lower"], records["upper"], _ALPHA)
    return cost.cpu_seconds, scores.groupby(records["target"]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--release", metavar="COMMIT", default="7f12b49", help="by default that of 0.3")
    arguments = parser.parse_args()
    proposed = subprocess.check_output([*MONITOR, "init", *HISTORY], text=True)
    with tempfile.TemporaryDirectory() as scratch:
        directory = Path(scratch)
        sources = {"release": check_out(arguments.release, directory / "release"), "today": ROOT}
        config = directory / "monitor.toml"
        config.write_text(proposed + '\n[model]\nlearner = "linear"\nn_bootstrap = 2\n')
        for name, source in sources.items():  # compiling is not measured
            run(source, "fit", "-c", config, "--model", directory / f"{name}-first", *map(Path.resolve, HISTORY[:3]))
        rows = []
        for seed in range(arguments.seeds):
            config.write_text(proposed + f"\n[model]\nseed = {seed}\n")
            (old_cpu, old), (new_cpu, new) = (
                measure(source, config, directory / f"{name}-{seed}") for name, source in sources.items()
            )
            rows.append([seed, old_cpu, new_cpu, new_cpu / old_cpu, float(np.exp(np.log(new / old).mean()))])
    header = ["Seed", "CPU seconds, the release", "CPU seconds", "Ratio", "Ratio of interval scores (geometric mean)"]
    print_table("`monitor fit`", header, rows)


if __name__ == "__main__":
    main()
