"""The speed and the memory of `monitor score` on files, beside release 0.2 in one run. It needs the git history."""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from pyarrow.parquet import read_metadata, read_table, write_table

from benchmarks import large_airline
from benchmarks.common import DATA, ROOT, check_out, print_table
from tools.daemon import MONITOR, write_config

RELEASE = "222f083"


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def run(source: Path, *arguments: object) -> Cost:
    """Runs the command of the checkout ``source``."""
    began = time.monotonic()
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen([*MONITOR, *map(str, arguments)], cwd=source, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        log.seek(0)
        assert status == 0, log.read().decode()
    return Cost(time.monotonic() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def scorer(source: Path, config: Path, model: Path, history: list[Path]):
    """Fits, and returns a function that scores files. The first scoring compiles, and is not measured."""
    options = ["-c", config, "--model", model]
    if not model.exists():
        run(source, "fit", *options, *history)
    sample = model.with_suffix(".parquet")
    write_table(read_table(history[0])[:2000], sample)
    run(source, "score", *options, sample)
    return lambda files: run(source, "score", *options, "--json", *files)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder in which the files and the fits stay for the next run")
    with tempfile.TemporaryDirectory() as scratch:
        directory = (parser.parse_args().keep or Path(scratch)).resolve()
        sources = {"release": check_out(RELEASE, Path(scratch) / "release"), "today": ROOT}
        airline = large_airline.with_faults()
        days = [directory / "airline" / f"day-{day:03d}.parquet" for day in range(330)]
        airline.write(directory / "airline", [day for day, path in enumerate(days) if not path.exists()])
        turbines = {
            name: sorted((DATA / "logged-turbines" / name).resolve().iterdir()) for name in ("history", "recent")
        }
        (directory / "turbines.toml").write_bytes(subprocess.check_output([*MONITOR, "init", *turbines["history"]]))
        write_config(directory / "airline.toml", large_airline.SETTINGS)

        rows = []
        for name, history, files in (("turbines", *turbines.values()), ("airline", days[:30], days[30:60])):
            records = sum(read_metadata(path).num_rows for path in files)
            scorers = [
                scorer(source, directory / f"{name}.toml", directory / f"{name}-{which}", history)
                for which, source in sources.items()
            ]
            old, new = (score(files) for score in scorers)
            rates = [f"{records / own.cpu_seconds:,.0f}" for own in (old, new)]
            rows.append([name, f"{records:,}", *rates, old.cpu_seconds / new.cpu_seconds, old.seconds / new.seconds])
        header = ["Data", "Records", "A CPU second, release 0.2", "A CPU second", "Ratio", "Ratio by the clock"]
        print_table("`monitor score`", header, rows)
        longer = scorers[1](days[30:])
        rows = [[30, *new], [300, *longer], ["Ratio", *(more / less for more, less in zip(longer, new, strict=True))]]
        print_table("The airline with ten times the days", ["Days", "Seconds", "CPU seconds", "Peak MB"], rows)


if __name__ == "__main__":
    main()
