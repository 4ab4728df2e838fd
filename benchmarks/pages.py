"""The time that pages and a scrape take for 10,000 units with 30 targets. The counts and traces are made up."""

import time

import numpy as np

from benchmarks.common import print_table
from monitor.detect.verdicts import VERDICTS
from monitor.detect.watch_list import TREND
from monitor.diagnose.listing import View
from monitor.engine.counts import COUNTS
from monitor.engine.traces import POINT, TraceSize
from monitor.ledger.chart import MOST_ROWS, ROW
from monitor.report.content import Fleet
from monitor.report.pages import status_page, unit_page
from monitor.report.stories import Traces
from monitor.service.unit_metrics import unit_metrics
from monitor.settings import Settings
from monitor.store.journal import Journal
from monitor.store.restore import restore
from monitor.text import DAY

UNITS = 10_000
PARTITIONS = 6
SETTINGS = Settings(targets=[{"name": f"sensor {number}", "features": ["load"]} for number in range(30)])


def committed_partition(number: int, rng: np.random.Generator) -> View:
    restored = restore(SETTINGS, {})
    units = restored.engine.units("")
    for unit in range(number, UNITS, PARTITIONS):
        units.add(f"N{unit:05d}")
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
    fleet = Fleet(SETTINGS, [committed_partition(number, rng) for number in range(PARTITIONS)], [], "the whole fleet")
    trace = np.zeros(TraceSize().points, POINT)
    trace["time"] = 1.7e9 + np.arange(len(trace))
    trace["observed"] = rng.normal(size=len(trace))
    trace["lower"] = -2
    trace["upper"] = 2
    ledger = np.ones(MOST_ROWS, ROW)
    ledger["time"] = 1.7e9 + DAY * np.arange(MOST_ROWS)
    ledger["error"] = rng.normal(size=MOST_ROWS)
    targets = [target.name for target in SETTINGS.targets]
    traces = Traces(dict.fromkeys(targets, trace), dict.fromkeys(targets, ledger))
    work = {
        "The fleet's page": lambda: status_page(fleet),
        "A unit's page": lambda: unit_page(fleet, "N00000", traces)[0],
        "A scrape": lambda: b"".join(unit_metrics(fleet.views, SETTINGS.limits.exported_units)),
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
