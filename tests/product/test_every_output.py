"""Whole small fleets with dead, frozen, missing and wild stretches, through every output.

FLEET_EFFORT=20 tries twenty times as many fleets.
"""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families
from scipy.signal import lfilter
from typer.testing import CliRunner

from benchmarks.common import read
from monitor.cli import app
from monitor.failures import failure_counts
from monitor.offline.history import fit_on_history
from monitor.offline.replay import Replay
from monitor.report import pages
from monitor.report.content import Fleet
from monitor.service.metrics import daemon_metrics
from monitor.service.status import DaemonStatus
from monitor.service.unit_metrics import unit_metrics
from monitor.settings import Settings
from monitor.store.models import save_models
from tools.daemon import write_config

EFFORT = int(os.environ.get("FLEET_EFFORT", 1))
WITHOUT_SHRINKING = [Phase.generate]  # each fleet takes a second or two
START = 1_700_000_000
RECORDS = 2400  # of each unit. The first half is the history.
FIELDS = ["load", "air", "power", "heat"]
DAMAGE = {
    "dead": lambda readings: 0.0,
    "frozen": lambda readings: readings[0],
    "missing": lambda readings: np.nan,
    "offset": lambda readings: readings + 6,
    "far off": lambda readings: readings + 500,
    "a code": lambda readings: -6999.0,
    "spikes": lambda readings: np.where(np.arange(len(readings)) % 7, readings, 1e6),
    "huge": lambda readings: readings * 1e25,
    "tiny": lambda readings: readings * 1e-25,
}


@dataclass(frozen=True)
class Stretch:
    damage: str
    fields: list[str]
    unit: int | None  # None is every unit
    start: int
    length: int


@dataclass(frozen=True)
class Site:
    units: int
    step: int  # seconds between records
    memory: bool
    unlike: bool  # each unit is twice as large as the one before
    stretches: list[Stretch]

    @property
    def split(self) -> int:
        return START + self.step * RECORDS // 2

    def settings(self) -> Settings:
        """One target is a feature of the other."""
        return Settings(
            records={"unit": "unit", "time": "time"},
            targets=[
                {"name": "power", "features": ["load", "air"]},
                {"name": "heat", "features": ["power", "air"], "memory": self.memory},
            ],
            model={"learner": "linear", "n_bootstrap": 2},
        )

    def records(self) -> pd.DataFrame:
        rng = np.random.default_rng(0)

        def wander() -> np.ndarray:
            return lfilter([0.3], [1, -0.95], rng.standard_normal(RECORDS))

        air = 15 + 4 * wander()
        time = START + self.step * np.arange(RECORDS)
        frames = []
        for unit in range(self.units):
            load = 50 + 10 * wander()
            power = 2 * load - air + rng.normal(0.2 * unit, 1, RECORDS)
            heat = 0.3 * power + air + rng.normal(0, 0.5, RECORDS)
            size = 2**unit if self.unlike else 1
            readings = {"load": size * load, "air": air.copy(), "power": size * power, "heat": size * heat}
            for stretch in self.stretches:
                rows = slice(stretch.start, stretch.start + stretch.length)
                for name in stretch.fields if stretch.unit in (unit, None) else ():
                    readings[name][rows] = DAMAGE[stretch.damage](readings[name][rows])
            frames.append(pd.DataFrame({"unit": f"U{unit}", "time": time, **readings}))
        return pd.concat(frames).sort_values("time", kind="stable")


STRETCHES = st.builds(
    Stretch,
    damage=st.sampled_from(list(DAMAGE)),
    fields=st.sampled_from([*([name] for name in FIELDS), FIELDS]),
    unit=st.sampled_from([0, 1, None]),
    start=st.sampled_from(range(RECORDS - 400, RECORDS // 4, -50)),  # the history always has enough sound records
    length=st.sampled_from([300, 40, 3, RECORDS]),
)
SITES = st.builds(
    Site,
    units=st.sampled_from([5, 2, 1]),
    step=st.sampled_from([600, 1, 3600]),
    memory=st.booleans(),
    unlike=st.booleans(),
    stretches=st.lists(STRETCHES, min_size=2, max_size=6),
)


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    monkeypatch.setattr("monitor.service.logs.configure_logging", lambda *_: None)
    monkeypatch.setattr(logging.getLogger("monitor"), "level", logging.ERROR)


def command(*arguments) -> str:
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@contextmanager
def written(site: Site) -> Iterator[Path]:
    """A folder with the site's configuration and its two halves. No guarded failure may happen while it is in use."""
    before = failure_counts()
    records = site.records()
    with TemporaryDirectory() as name:
        folder = Path(name)
        write_config(folder / "monitor.toml", site.settings())
        records[records["time"] < site.split].to_parquet(folder / "history.parquet", index=False)
        records[records["time"] >= site.split].to_parquet(folder / "recent.parquet", index=False)
        yield folder
    assert failure_counts() == before


def check_score(site: Site, folder: Path) -> None:
    arguments = ["score", "-c", folder / "monitor.toml", "--model", folder, folder / "recent.parquet"]
    files = ["--records", folder / "records.csv", "--report", folder / "report.html"]
    listed = json.loads(command(*arguments, "--json", *files))
    assert len(listed["units"]) == 2 * site.units
    flagged = (pd.read_csv(folder / "records.csv")["status"] == "flagged").sum()
    assert flagged == sum(own["flagged"] for own in listed["units"])
    assert "U0" in (folder / "report.html").read_text()
    printed = command(*arguments)
    assert all(own["summary"] in printed for own in listed["diagnoses"] + listed["watch"])
    first, again = (json.loads(command(*arguments, "--json", "--state", folder / "state")) for _ in range(2))
    assert (again["units"], again["diagnoses"], again["alerts"]) == (first["units"], first["diagnoses"], [])


def check_service(site: Site, models: list, folder: Path) -> None:
    configuration = site.settings().without_training()
    replay = Replay(configuration, models)
    for _ in replay.run([read(configuration, [folder / "recent.parquet"])]):
        pass
    views = [replay.view()]
    json.dumps(replay.events, allow_nan=False)
    opened = {event["unit"] for event in replay.events if event["type"] == "diagnosis_opened"}
    assert opened == {own.unit for own in views[0].diagnoses}

    exposition = b"".join(
        [daemon_metrics(DaemonStatus(configuration, serving=replay.serving)), *unit_metrics(views, 9)]
    )
    samples = [own for family in text_string_to_metric_families(exposition.decode()) for own in family.samples]
    assert np.isfinite([own.value for own in samples]).all()

    fleet = Fleet(configuration, views, [], "a test", incidents=replay.incidents)
    assert "U0" in pages.first_page(fleet)
    for unit in (f"U{number}" for number in range(site.units)):
        assert pages.unit_page(fleet, unit)
    assert all(pages.diagnosis_page(fleet, diagnosis_id) for diagnosis_id in fleet.by_id)


@settings(max_examples=8 * EFFORT, phases=WITHOUT_SHRINKING)
@given(SITES)
def test_score_and_the_service(site):
    with written(site) as folder:
        models = fit_on_history(site.settings(), [read(site.settings(), [folder / "history.parquet"])], 1)
        save_models(folder, models)
        check_score(site, folder)
        check_service(site, models, folder)


@settings(max_examples=3 * EFFORT, phases=WITHOUT_SHRINKING)
@given(SITES)
def test_evaluate(site):
    with written(site) as folder:
        files = [folder / "history.parquet", folder / "recent.parquet"]
        arguments = ["evaluate", "-c", folder / "monitor.toml", "--split", site.split, *files]
        listed = json.loads(command(*arguments, "--json", "--report", folder / "report.html"))
        count = f"Unexplained diagnoses: {listed['false_diagnoses']}"
        assert count in (folder / "report.html").read_text()
        assert count in command(*arguments)
