"""Rounds of `monitor evaluate` on the turbines, in CPU seconds, and the first beside a release's."""

import argparse
import subprocess
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from benchmarks.common import DATA, ROOT, check_out, print_table
from benchmarks.replay import run
from monitor.stats.intervals import interval_score
from tools.daemon import MONITOR

_FOLDER = (DATA / "logged-turbines").resolve()
_LOG = {"file": str(_FOLDER / "failures.csv"), "unit": "Turbine_ID", "time": "Timestamp"}
_EVALUATE = ["--split", "2017-06-01", "--json", _FOLDER / "history", _FOLDER / "recent"]
_ALPHA = 0.01  # as `init` proposes


def _interval_scores(source: Path, config: Path, model: Path) -> pd.Series:
    """For each target, after the split."""
    options = ["-c", config, "--model", model]
    run(source, "fit", *options, _FOLDER / "history")
    run(source, "score", *options, "--records", model / "records.csv", _FOLDER / "recent")
    records = pd.read_csv(model / "records.csv", usecols=["target", "observed", "lower", "upper"]).dropna()
    return (
        interval_score(records["observed"], records["lower"], records["upper"], _ALPHA)
        .groupby(records["target"])
        .mean()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", metavar="COMMIT", default="7f12b49", help="by default that of 0.3")
    parser.add_argument("--scores", action="store_true", help="also compare the interval scores of every third target")
    arguments = parser.parse_args()
    proposed = tomllib.loads(subprocess.check_output([*MONITOR, "init", _FOLDER / "history"], text=True))
    whole = proposed | {"maintenance": _LOG}
    fewer = whole | {"targets": whole["targets"][:-1]}
    tolerant = fewer | {"fields": whole.get("fields", {}) | {"Gen_Bear_Temp_Avg": {"tolerance": 5}}}
    with tempfile.TemporaryDirectory() as scratch:
        directory = Path(scratch)
        release = check_out(arguments.release, directory / "release")
        config = directory / "monitor.toml"

        def evaluate(source: Path, document: dict, *options: object) -> float:
            config.write_text(tomli_w.dumps(document))
            return run(source, "evaluate", "-c", config, *options, *_EVALUATE).cpu_seconds

        for source in (release, ROOT):  # compiling is not measured
            evaluate(source, whole | {"targets": whole["targets"][:1], "fields": {}})
        cache = ["--cache", directory / "cache"]
        released = evaluate(release, fewer)
        first = evaluate(ROOT, fewer, *cache)
        second = evaluate(ROOT, tolerant, *cache)
        third = evaluate(ROOT, tolerant | {"targets": whole["targets"]}, *cache)
        rows = [
            ["The first, beside the release's", first, first / released],
            ["After changing a tolerance, beside the first", second, second / first],
            ["After adding a target, beside the first", third, third / first],
        ]
        print_table("`monitor evaluate`", ["Round", "CPU seconds", "Ratio"], rows)
        if arguments.scores:
            config.write_text(tomli_w.dumps(whole | {"targets": whole["targets"][::3], "fields": {}}))
            old, new = (
                _interval_scores(source, config, directory / f"model-{source.name}") for source in (release, ROOT)
            )
            ratios = new / old
            row = [float(np.exp(np.log(ratios).mean())), ratios.median(), ratios.min(), ratios.max()]
            print_table("Interval scores, over the release's", ["Geometric mean", "Median", "Best", "Worst"], [row])


if __name__ == "__main__":
    main()
