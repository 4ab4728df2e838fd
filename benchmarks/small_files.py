"""The time and the memory of reading 1,000 and 10,000 small files, side by side in one run."""

import tempfile
import time
import tracemalloc
from pathlib import Path

from benchmarks.common import print_table
from monitor.ingest.files.timeline import read_files
from monitor.settings import Settings

SETTINGS = Settings(records={"time": "time"}, files={"unit": "{unit}/*"}, targets=[{"name": "y", "features": ["x"]}])
UNITS = 50
ROWS = 144  # a day of ten-minute records


def write(folder: Path, files: int, tables: list[str]) -> None:
    for number in range(files):
        day, unit = divmod(number // len(tables), UNITS)
        names = tables[number % len(tables)]
        cells = ",1.5" * len(names.split(","))
        rows = "".join(f"{1_700_006_400 + 600 * (day * ROWS + row)}{cells}\n" for row in range(ROWS))
        (folder / f"T{unit}").mkdir(exist_ok=True)
        (folder / f"T{unit}" / f"{day}-{names}.csv").write_text(f"time,{names}\n{rows}")


def cost(files: int, tables: list[str]) -> tuple[float, float]:
    """CPU seconds, and the peak megabytes of a second reading, since tracing is slow."""
    with tempfile.TemporaryDirectory() as directory:
        write(Path(directory), files, tables)
        began = time.process_time()
        records = sum(map(len, read_files(SETTINGS, [Path(directory)])))
        seconds = time.process_time() - began
        assert records == files * ROWS // len(tables)
        tracemalloc.start()
        sum(map(len, read_files(SETTINGS, [Path(directory)])))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return seconds, peak / 1e6


def main() -> None:
    rows = []
    for name, tables in (("A unit's day", ["x,y"]), ("One sensor of a unit's day, to be joined", ["x", "y"])):
        few = cost(1000, tables)
        many = cost(10_000, tables)
        rows.append([name, many[0], many[0] / few[0], many[1], many[1] / few[1]])
    print_table("10,000 files", ["Each holds", "CPU seconds", "/ 1,000 files", "Peak MB", "/ 1,000 files"], rows)


if __name__ == "__main__":
    main()
