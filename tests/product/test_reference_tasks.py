"""Real flights and turbines, with default settings. Faults are injected."""

import json

import pandas as pd
import pytest

from benchmarks import tasks
from benchmarks.common import DATA, FLIGHTS, ROOT, SUMMER, WINTER, configured, flight_fold
from benchmarks.detection import injected, real_faults
from benchmarks.detection.verdicts import verdicts_on
from monitor.stats.intervals import interval_score
from monitor.store.models import read_models
from tests.support import monitor
from tools.daemon import Deployment, write_config

TASKS = {f"flights-{fold}": ("flights", *flight_fold(fold)) for fold in range(4)} | {
    "wind": ("wind", [SUMMER], [WINTER])
}


@pytest.fixture(scope="module")
def models(shared_data, tmp_path_factory):
    directory = tmp_path_factory.mktemp("reference")

    def fitted(task):
        if not (directory / task).exists():
            name, training, _ = TASKS[task]
            monitor("fit", "-c", ROOT / "configs" / f"{name}.toml", "--model", directory / task, *training)
        return directory / task

    return fitted


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("name", "alpha", "least", "most", "worst_score"),
    [("flights", 0.05, 0.035, 0.065, 1.90), ("flights", 0.01, 0.005, 0.016, 3.10), ("wind", 0.05, 0.035, 0.065, 265)],
)
def test_flag_rate_and_interval_score(models, tmp_path, name, alpha, least, most, worst_score):
    settings, parts = configured(name), []
    config = write_config(
        tmp_path / "task.toml", settings, targets=[settings.targets[0].model_dump() | {"alpha": alpha}]
    )
    for task in (task for task in TASKS if task.startswith(name)):
        monitor("score", "-c", config, "--model", models(task), *TASKS[task][2], "--records", tmp_path / "records.csv")
        parts.append(pd.read_csv(tmp_path / "records.csv"))
    active = pd.concat(parts).query("status != 'idle'")
    scored = active[active["status"].isin(["normal", "flagged"])]
    assert len(scored) >= 0.95 * len(active)
    assert least <= (scored["status"] == "flagged").mean() <= most
    assert interval_score(scored["observed"], scored["lower"], scored["upper"], alpha).mean() <= worst_score


def test_faults_in_flights(models):
    trials = [(split, read_models(models(split.name))) for split in tasks.flights()]
    assert sum(real_faults.untouched(*trial)["units"] for trial in trials) <= 1
    fuel, rpm, frozen, noisy = (
        pd.DataFrame(injected.flights_with(fault, *trial) for trial in trials).sum()
        for fault in injected.FLIGHT_FAULTS.values()
    )
    assert min(own["right reason"] for own in (fuel, frozen, noisy)) >= 10 and rpm["right reason"] >= 11
    assert fuel["right suspect"] + rpm["right suspect"] >= 0.75 * (fuel["found"] + rpm["found"])


def test_a_power_loss_in_one_turbine(models):
    """Over turbines and starting points the median is within eight days, and the other turbines are left alone."""
    trial = tasks.wind()[0], read_models(models("wind"))
    assert len(verdicts_on(*trial)) <= 1
    losses = injected.power_losses(*trial, shares=(0, 0.5))
    assert losses["found"] == 8 and losses["days"] <= 8, losses
    assert losses["others"] <= 4, losses


def test_a_model_of_the_flights_scores_g1000_logs(models, tmp_path):
    config = write_config(
        tmp_path / "g1000.toml", configured("flights"), records={"time": ["Lcl Date", "Lcl Time", "UTCOfst"]}
    )
    result = monitor(
        "score", "-c", config, "--model", models("flights-0"), "--json", *sorted((DATA / "g1000-logs").iterdir())
    )
    units = {entry["unit"]: entry for entry in json.loads(result.stdout)["units"]}
    assert units["flight"]["scored"] > 3000
    assert (units["ground-run"]["scored"], units["ground-run"]["verdict"]) == (0, "unknown")


def test_flights_through_kafka_count_as_they_do_in_files(models, broker, tmp_path):
    with Deployment(broker, tmp_path, configured("flights")) as deployment:
        model = models("flights-0")
        expected = json.loads(deployment.command("score", "--model", model, "--json", *FLIGHTS).stdout)["units"]
        assert "Sent 64,533 records" in deployment.command("send", *FLIGHTS).stdout
        daemon = deployment.start("--model", model, "--pin")
        daemon.wait_total("monitor_records_total", 64_533)
        for count in ("scored", "flagged", "cycles"):
            exported = {sample.labels["unit"]: sample.value for sample in daemon.samples(f"monitor_unit_{count}_total")}
            assert exported == {entry["unit"]: entry[count] for entry in expected}
        assert daemon.units() == expected
        assert daemon.total("monitor_records_total") == 64_533
        assert daemon.stop() == 0
        assert len(deployment.events("flagged")) == sum(entry["flagged"] for entry in expected)


def test_flights_through_kafka_from_no_model(shared_data, broker, tmp_path):
    sections = {
        "model": {"n_bootstrap": 6, "parameters": {"steps": 1200}},
        "training": {"warmup_records": 15_000, "every_records": 30_000},
    }
    with Deployment(broker, tmp_path, configured("flights"), **sections) as deployment:
        daemon = deployment.start().ready()
        deployment.command("send", *FLIGHTS[:2])
        daemon.wait(lambda: 0.4 < daemon.total("monitor_warmup_progress_ratio") < 0.6, "half of the warm-up")
        assert "warming up" in daemon.get("/")[1]
        deployment.command("send", *FLIGHTS[2:4])
        daemon.wait_total("monitor_model_version", 1)
        deployment.command("send", *FLIGHTS[4:])
        daemon.wait_total("monitor_training_decisions_total", 2)
        daemon.wait_total("monitor_records_total", 64_533)
        assert daemon.total("monitor_records_total") == 64_533
        assert 15_000 <= daemon.total("monitor_records_total", status="no_model") <= 15_391  # the first four flights
        assert daemon.total("monitor_training_decisions_total", outcome="failed") == 0
        assert daemon.total("monitor_model_risk_bound") > 0


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (FLIGHTS, ['name = "E1_FFlow"', '"IAS" = { above']),
        ([SUMMER], ['unit = "Wind_turbine_name"', 'time = "Date_time"', 'name = "P_avg"']),
        ([DATA / "g1000-logs" / "flight.csv.gz"], ['time = ["Lcl Date", "Lcl Time", "UTCOfst"]', 'name = "E1 FFlow"']),
    ],
)
def test_init_finds_the_columns(shared_data, files, expected):
    proposal = monitor("init", *files).stdout
    assert [line for line in expected if line not in proposal] == [], proposal
