import numpy as np
import pytest

from benchmarks.faults import drain, fly
from monitor.engine.context import Context
from monitor.engine.step import Engine
from tests.detect.fleet import SETTINGS, changes_of, models, records, step_at


def accepted_unit(gain, offset):
    """An engine whose one unit has had its difference accepted, and the records that the unit sends after that."""
    batch = records("odd", 14_000, 20)
    batch.values[:, 1] = batch.values[:, 1] * gain + offset
    engine = Engine(SETTINGS)
    (opened,) = changes_of(step(engine, batch[:4000]))
    (closed,) = engine.restart_evidence("accepted", "odd")
    assert (opened.basis, closed.cause, closed.opened) == ("fleet", "accepted", opened.opened)
    return engine, batch[4000:]


def step(engine, batch):
    return engine.step(batch, lambda key: Context(models()[0], sample_share=np.inf), 0)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0.8), (0.9, 0)])
def test_an_accepted_difference_is_normal_for_verdicts_intervals_and_training(gain, offset):
    engine, later = accepted_unit(gain, offset)
    result = step(engine, later)
    assert changes_of(result) == []
    assert result.scored[0].scores.status.mean() < 2 * SETTINGS.targets[0].alpha
    taught = result.contributions[0].data
    assert np.mean(taught.observed - models()[0].predict(taught.features)) == pytest.approx(0, abs=0.03)


def test_a_change_after_the_acceptance_is_found():
    engine, later = accepted_unit(1, 0.8)
    later.values[:, 1] += step_at(5000, -0.3, len(later))
    assert [(change.reason, change.basis) for change in changes_of(step(engine, later))] == [("low", "own")]


def test_a_repair_undoes_the_acceptance():
    engine, _ = accepted_unit(1, 0.8)
    engine.restart_evidence("repaired", "odd")
    result = step(engine, records("odd", 5000, 21))
    assert changes_of(result) == []
    assert result.scored[0].scores.status.mean() < 2 * SETTINGS.targets[0].alpha


def test_the_command_reaches_the_daemon_and_holds_after_a_restart(deployment, model_directory):
    batch = fly(16_000, faulty=(), aircraft=1)
    batch.values[:, -1] *= 1.15
    daemon = deployment.start("--model", model_directory, "--pin").ready()
    deployment.send(batch[:8000])
    drain(deployment, 8000)
    assert deployment.command("units", "accept", "SIM000").returncode == 0
    (closed,) = daemon.wait(lambda: deployment.events("verdict_closed"), "the acceptance")
    (before,) = daemon.units()
    assert (closed["cause"], daemon.stop()) == ("accepted", 0)
    restarted = deployment.start("--model", model_directory, "--pin")
    deployment.send(batch[8000:])
    restarted.wait_total("monitor_records_total", 8000)
    (after,) = restarted.units()
    assert after["verdict"] == "healthy"
    assert before["flagged"] > 4000 and after["flagged"] - before["flagged"] < 400
