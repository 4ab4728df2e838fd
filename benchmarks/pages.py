"""The time that pages and a scrape take for 10,000 units with 30 targets. The counts and traces are made up."""

import time

import numpy as np

from benchmarks.common import print_table
from monitor.detect.verdicts import VERDICTS
from monitor.detect.watch_list import TREND
from monitor.diagnose.listing import View
from monitor.engine.counts import COUNTS
from monitor.engine.traces import TRACE_QUEUE
from monitor.report.content import Fleet
from monitor.report.pages import first_page, unit_page
from monitor.service.unit_metrics import unit_metrics
from monitor.settings import Settings
from monitor.store.journal import Journal
from monitor.store.restore import restore

UNITS = 10_000
PARTITIONS = 6
SETTINGS = Settings(targets=[{"name": f"sensor {number}", "features": ["load"]} for number in range(30)])


def committed_partition(number: int, rng: np.random.Generator) -> View:
    restored = restore(SETTINGS, {})
    units = restored.engine.units("")
    for unit in range(number, UNITS, PARTITIONS):
        units.add(f"N{unit:05d}")
    queue = units.table(TRACE_QUEUE).rows
    queue["count"] = queue["time"].shape[1]
    queue["time"] = 1.7e9 + np.arange(queue["time"].shape[1])
    queue["values"] = rng.normal(size=queue["values"].shape)
    for target in units.targets:
        counts = units.table(COUNTS, target).rows
        for name in ("scored", "recent_scored"):
            counts[name] = 1000
        for name in ("flagged", "recent_flagged", "observed", "interval"):
            counts[name] = rng.uniform(0, 20, counts[name].shape)
        units.table(VERDICTS, target).rows["judged"] = 1
        trends = units.table(TREND, target).rows
        for name in ("error", "lower", "upper", "open_error"):
            trends[name] = rng.normal(size=len(trends))
    return View(Journal(restored).committed, {})


def main() -> None:
    rng = np.random.default_rng(0)
    views = [committed_partition(number, rng) for number in range(PARTITIONS)]

    def fleet() -> Fleet:
        return Fleet(SETTINGS, [View(list(view.snapshots), view.cases) for view in views], [], "the whole fleet")

    work = {
        "The work list": lambda: first_page(fleet()),
        "A unit's page": lambda: unit_page(fleet(), "N00000"),
        "A scrape": lambda: b"".join(unit_metrics(views, SETTINGS.limits.exported_units)),
    }
    rows = []
    for name, render in work.items():
        seconds = []
        for _ in range(3):
            began = time.process_time()
            size = len(render())
            seconds.append(time.process_time() - began)
        rows.append((name, float(np.median(seconds)), size / 1e6))
    print_table(f"{UNITS:,} units with {len(SETTINGS.targets)} targets", ["", "CPU s", "MB"], rows)


if __name__ == "__main__":
    main()
