import json

from benchmarks.faults import QUICK
from monitor.engine.context import Context
from monitor.engine.step import Engine
from monitor.report.input_health import InputHealth
from tests.support import decode, monitor, small
from tools.daemon import write_config


class Stream:
    def __init__(self, **sections):
        self.settings = small(**sections)
        self.health = InputHealth(self.settings)
        self._engine = Engine(self.settings)
        self._time = 0

    def send(self, *readings):
        values = []
        for own in readings:
            self._time += 1
            values.append(json.dumps({"unit": "a", "time": self._time} | own).encode())
        decoded = decode(self.settings, values)
        self.health.add_decoded(decoded)
        self.health.add_step(self._engine.step(decoded.batch, lambda key: Context(), 0))
        return list(self.health.warnings().values())


WHOLE = {"x": 1, "y": 2}


def test_a_few_gaps_and_stray_values_are_no_cause_for_a_warning():
    assert Stream().send(*[WHOLE] * 200, *[{"y": 1}] * 50, {"x": "ERR", "y": 1}, {"unit": None}) == []


def test_a_target_that_is_read_less_often_than_its_features_is_no_cause_either():
    assert Stream(records={"hold": 1}).send(*([WHOLE] + [{"x": 1}] * 9) * 10) == []


def test_a_field_that_never_comes_is_named():
    (warning,) = Stream().send(*[{"y": 1}] * 10)
    assert "y: 10 of 10 records are incomplete" in warning and "No record has a number for 'x'" in warning


def test_an_unreadable_field_is_shown_with_an_example():
    warnings = Stream().send(*[{"x": 1, "y": "AMgy"}] * 3)
    assert any("y: 'AMgy'" in warning and "decimal.handling.mode" in warning for warning in warnings)
    assert not any("decimal" in warning for warning in Stream().send({"x": 1, "y": "FAIL"}))


def test_skipping_is_worth_a_warning_only_if_nothing_is_left():
    stream = Stream(records={"keep_when": {"type": {"equals": "data"}}})
    assert "keep_when" in stream.send(*[{"type": "ping"}] * 50)[0]
    assert stream.send(WHOLE | {"type": "data"}) == []


def test_the_daemon_repeats_a_warning_seldom_and_lets_it_go_when_the_input_is_cured(caplog):
    stream = Stream()
    for now in range(0, 500, 10):
        stream.send({"y": 1})
        stream.health.review(now)
    assert (len(stream.health.shown), len(caplog.records)) == (1, 1)
    for now in range(500, 1200, 10):
        stream.send(WHOLE)
        stream.health.review(now)
    assert stream.health.shown == []


def test_fit_and_score_say_the_same_of_files(tmp_path, model_directory):
    labels = {"tail": "N1", "timestamp": 1_700_000_000, "flight": 1}
    (tmp_path / "sparse.jsonl").write_text("\n".join(json.dumps(labels | {name: 100}) for name in QUICK.fields))
    options = ["-c", write_config(tmp_path / "monitor.toml", QUICK), tmp_path / "sparse.jsonl", "--model"]
    for result in (monitor("fit", *options, tmp_path / "model", code=2), monitor("score", *options, model_directory)):
        assert "fuel_flow: 7 of 7 records are incomplete" in result.stderr and "set records.hold" in result.stderr
