"""The real inverters, given to `score --state` a week at a time, with some of the runs killed."""

import json
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.locations import DATA
from tools.daemon import MONITOR


def _output(*words: object) -> bytes:
    return subprocess.run([*MONITOR, *map(str, words)], capture_output=True, check=True).stdout


def weekly(directory: Path, kills: int, seed: int = 0) -> str:
    history = DATA / "inverters" / "history.parquet"
    recent = DATA / "inverters" / "recent.parquet"
    config = directory / "monitor.toml"
    config.write_bytes(_output("init", history))
    _output("fit", "-c", config, "--model", directory, history)
    score = ["score", "-c", config, "--model", directory, "--json"]
    expected = json.loads(_output(*score, recent))

    records = pd.read_parquet(recent)
    weeks = [week for _, week in records.groupby(records["timestamp"].dt.to_period("W"))]
    random = np.random.default_rng(seed)
    killed = random.choice(np.arange(1, len(weeks)), kills, replace=False)
    nightly = [*score, "--state", directory / "state", directory / "week.parquet"]
    alerts = []
    seconds = 0.0
    for number, week in enumerate(weeks):
        week.to_parquet(directory / "week.parquet")
        outputs = []
        if number in killed:  # the first half of a run only loads the program
            with subprocess.Popen(
                [*MONITOR, *map(str, nightly)], stdout=subprocess.PIPE, stderr=subprocess.PIPE
            ) as run:
                time.sleep(random.uniform(0.5, 1) * seconds)
                run.kill()
                outputs = [line for line in run.stdout if line.endswith(b"\n")]
        began = time.monotonic()
        outputs.append(_output(*nightly))
        seconds = time.monotonic() - began
        for output in map(json.loads, outputs):
            alerts += [alert for alert in output["alerts"] if alert not in alerts]

    def totals(listed: dict) -> list[tuple]:
        return sorted((own["unit"], own["target"], own["scored"], own["flagged"]) for own in listed["units"])

    assert totals(output) == totals(expected)
    assert alerts == expected["alerts"], (alerts, expected["alerts"])
    megabytes = sum(path.stat().st_size for path in (directory / "state").iterdir()) / 1e6
    return f"{len(weeks)} weeks and {kills} kills: the {len(alerts)} alerts of one run. State: {megabytes:.1f} MB"
