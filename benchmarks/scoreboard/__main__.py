"""Runs every reference task through the public commands, and prints one table beside the simple methods."""

import argparse
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.locations import DATA, ROOT, check_out
from benchmarks.scoreboard.cache import Cache
from benchmarks.scoreboard.commands import Run, Source
from benchmarks.scoreboard.table import Row, markdown, measure_task
from benchmarks.scoreboard.tasks import TASKS

_BUILD = ROOT / "build" / "scoreboard"
_WARM_UP_SEED = 1000


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scoreboard", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TASKS, default=list(TASKS), metavar="TASK", help=", ".join(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], metavar="SEED")
    parser.add_argument("--jobs", type=int, default=1, help="how many commands run at once, with one core each")
    parser.add_argument("--cache", type=Path, default=_BUILD / "cache", metavar="DIR")
    parser.add_argument("--sentences", type=Path, default=_BUILD / "sentences.txt", metavar="FILE")
    package = parser.add_mutually_exclusive_group()
    package.add_argument("--release", metavar="COMMIT", help="measure the package as of this commit")
    package.add_argument("--source", type=Path, default=ROOT, metavar="DIR", help="measure the package in DIR/monitor")
    options = parser.parse_args()
    if not DATA.is_dir():
        parser.error(f"the reference data is not in {DATA}: set FLEET_DATA")
    if not (options.source / "monitor" / "cli.py").is_file():
        parser.error(f"{options.source} has no package `monitor`")
    return options


def source_to_measure(options: argparse.Namespace, cache: Cache) -> Source:
    if not options.release:
        return Source(options.source).frozen(cache)
    with tempfile.TemporaryDirectory() as scratch:
        return Source(check_out(options.release, Path(scratch) / "release")).frozen(cache)


def measure(task: str, run: Run) -> list[Row]:
    began = time.monotonic()
    rows = measure_task(TASKS[task], run)
    print(f"{task}, seed {run.seed}: {time.monotonic() - began:.0f} s", *run.problems, sep="\n  ", file=sys.stderr)
    return rows


def write_sentences(path: Path, runs: dict[tuple[str, int], Run]) -> None:
    lines = []
    for (task, seed), run in runs.items():
        for title, sentences in run.sentences.items():
            lines += [f"## {task}, seed {seed}: {title}", *(sentences or ["No diagnosis."]), ""]
    path.write_text("\n".join(lines))


def main() -> int:
    """Returns 1 if a command crashed or logged a failure."""
    options = parse_options()
    options.sentences.parent.mkdir(parents=True, exist_ok=True)
    cache = Cache(options.cache)
    source = source_to_measure(options, cache)
    measure_task(TASKS["pump"], Run(cache, source, _WARM_UP_SEED))  # so that no task is charged for compiling

    runs = {(task, seed): Run(cache, source, seed) for seed in options.seeds for task in options.only}
    with ThreadPoolExecutor(options.jobs) as pool:
        tasks = [task for task, _ in runs]
        rows = dict(zip(runs, pool.map(measure, tasks, runs.values()), strict=True))
    print(markdown({task: [rows[task, seed] for seed in options.seeds] for task in options.only}, options.seeds))
    write_sentences(options.sentences, runs)
    print(f"The sentences are in {options.sentences}", file=sys.stderr)
    return int(any(run.problems for run in runs.values()))


if __name__ == "__main__":
    sys.exit(main())
