"""Real flights and turbines, with default settings. Faults are injected."""

import json

import pytest

from benchmarks.common import DATA, FLIGHTS, SUMMER, WINTER, configured
from benchmarks.scoreboard import intervals
from benchmarks.scoreboard.aircraft import CESSNA
from benchmarks.scoreboard.commands import shipped_config
from benchmarks.scoreboard.tasks import flights, wind
from tests.support import monitor
from tools.daemon import Deployment, write_config


@pytest.fixture
def flights_model(board):
    """The directory of the first fold's model."""
    training, _ = CESSNA.fold(0)
    return board.fit(shipped_config("flights"), training).folder


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("name", "alpha", "least", "most", "worst_score"),
    [("flights", 0.05, 0.035, 0.065, 1.90), ("flights", 0.01, 0.005, 0.016, 3.10), ("wind", 0.05, 0.02, 0.065, 265)],
)
def test_flag_rate_and_interval_score(board, name, alpha, least, most, worst_score):
    """The turbines' share varies from 0.026 to 0.044 with the seed, and as much with the processor's rounding."""
    folds = [(wind.fitted(board), [WINTER])] if name == "wind" else flights.folds(board, name)
    ((_, figures),) = intervals.by_target(board, folds, alpha).iterrows()
    assert figures["scored"] >= 0.95
    assert least <= figures["flagged"] <= most
    assert figures["score"] <= worst_score


def test_faults_in_flights(board):
    counts = flights.injected(board, "flights", flights.CESSNA_FAULTS)
    assert counts["untouched"] <= 1
    fuel, rpm, frozen, noisy = flights.CESSNA_FAULTS
    assert min(counts[f"{own} found"] for own in (fuel, frozen, noisy)) >= 10 and counts[f"{rpm} found"] >= 11
    assert counts[f"{fuel} named"] + counts[f"{rpm} named"] >= 0.75 * (counts[f"{fuel} open"] + counts[f"{rpm} open"])


def test_a_power_loss_in_one_turbine(board):
    """Over turbines and starting points the median is within four days, and the other turbines are left alone."""
    assert wind.untouched(board)["verdicts"] <= 1
    losses = wind.power_losses(board, shares=(0, 0.5))
    assert losses["found"] == 8 and losses["days"] <= 4, losses
    assert losses["others"] <= 4, losses


def test_a_model_of_the_flights_scores_g1000_logs(flights_model, tmp_path):
    config = write_config(
        tmp_path / "g1000.toml", configured("flights"), records={"time": ["Lcl Date", "Lcl Time", "UTCOfst"]}
    )
    result = monitor(
        "score", "-c", config, "--model", flights_model, "--json", *sorted((DATA / "g1000-logs").iterdir())
    )
    units = {entry["unit"]: entry for entry in json.loads(result.stdout)["units"]}
    assert units["flight"]["scored"] > 3000
    assert (units["ground-run"]["scored"], units["ground-run"]["verdict"]) == (0, "unknown")


def test_flights_through_kafka_count_as_they_do_in_files(flights_model, broker, tmp_path):
    with Deployment(broker, tmp_path, configured("flights")) as deployment:
        expected = json.loads(deployment.command("score", "--model", flights_model, "--json", *FLIGHTS).stdout)["units"]
        assert "Sent 64,533 records" in deployment.command("send", *FLIGHTS).stdout
        daemon = deployment.start("--model", flights_model, "--pin")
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
