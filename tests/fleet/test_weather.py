"""Weather that all units share, and that no sensor measures."""

from benchmarks.common import batch_of
from monitor.offline.history import fit_on_history
from monitor.offline.replay import Replay
from tests.offline.fleet import DAY, DAYS, SETTINGS, START, add, site


def test_ordinary_weather_is_no_drift_and_ends_no_verdict():
    frame = site(weather=1.5)
    add(frame, "T1", 90, DAYS, 3)
    batch = batch_of(SETTINGS, frame.sort_values("time", kind="stable"))
    is_history = batch.time < START + 80 * DAY
    replay = Replay(SETTINGS.without_training(), fit_on_history(SETTINGS, [batch[is_history]], 1))
    drifting = [any(own.drifting for own in replay.outlooks.values()) for _ in replay.run([batch[~is_history]])]
    assert len(drifting) > 100 and not any(drifting)
    assert [(own.unit, own.closed) for own in replay.verdicts()] == [("T1", None)]
