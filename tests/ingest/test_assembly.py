from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from benchmarks.common import DATA, configured
from monitor.engine.context import Context
from monitor.engine.step import Engine
from monitor.ingest.batch import Batch
from monitor.ingest.files.timeline import read_files
from monitor.intervals.scores import STATUS_NAMES
from monitor.offline.replay import Replay
from tests.support import small

NAN = np.nan
TARGETS = [{"name": "y", "features": ["a", "b"]}]


def assembling(hold=0, **sections):
    return small(**{"targets": TARGETS} | sections | {"records": {"hold": hold} | sections.get("records", {})})


def batch_of(settings, rows):
    """Each row is a time and a dict of readings, which may also give the unit and the cycle."""
    units = np.array([row.get("unit", "u") for _, row in rows], object)
    values = np.array([[row.get(name, NAN) for name in settings.fields] for _, row in rows], float)
    times = np.array([time for time, _ in rows], float)
    cycles = np.array([row.get("cycle", 0) for _, row in rows])
    return Batch(units, np.full(len(rows), "", object), times, cycles, values, np.arange(len(rows)), -1 + 0 * cycles)


def no_model(key):
    return Context()


def results(steps):
    """By unit and target: each record's time, values and status."""
    found = {}
    for step in steps:
        for scored in step.scored:
            columns = np.column_stack([scored.inputs, scored.observed])
            for row, values, status in zip(scored.rows, columns, scored.scores.status, strict=True):
                entry = (step.batch.time[row], *(None if np.isnan(x) else x for x in values), STATUS_NAMES[status])
                found.setdefault((step.batch.unit[row], scored.key.target), []).append(entry)
    return found


def run(settings, rows, cuts=()):
    engine = Engine(settings)
    batch = batch_of(settings, rows)
    steps = [engine.step(batch[part], no_model, 0) for part in np.split(np.arange(len(rows)), sorted(cuts))]
    steps.append(engine.close_records(no_model))
    return results(steps), sum((step.skipped for step in steps), Counter())


def records(settings, rows):
    found, skipped = run(settings, rows)
    return [entry[:-1] for entry in found["u", "y"]], skipped


def test_readings_of_one_time_are_one_record_which_closes_when_all_have_come():
    settings = assembling()
    step = Engine(settings).step(batch_of(settings, [(1, {"y": 3}), (1, {"b": 2}), (1, {"a": 1})]), no_model, 0)
    assert results([step]) == {("u", "y"): [(1, 1, 2, 3, "no_model")]}
    assert step.batch.position.tolist() == [0]


def test_a_value_is_held_for_its_own_time_and_no_longer():
    settings = assembling("0.3s", fields={"b": {"hold": "1h"}})
    rows = [(0.1, {"a": 1, "b": 2, "y": 3}), (0.4, {"y": 4}), (0.5, {"y": 5})]
    assert run(settings, rows)[0]["u", "y"] == [
        (0.1, 1, 2, 3, "no_model"),
        (0.4, 1, 2, 4, "no_model"),
        (0.5, None, 2, 5, "incomplete"),
    ]


def test_a_target_counts_only_where_it_was_read_until_it_has_fallen_silent():
    rows = [(0, {"a": 1, "b": 2, "y": 3}), (1, {"a": 4, "b": 5}), (3, {"a": 6, "b": 7})]
    assert run(assembling("2s"), rows)[0]["u", "y"] == [(0, 1, 2, 3, "no_model"), (3, 6, 7, None, "incomplete")]


@pytest.mark.parametrize("later", [(3, {"y": 4, "cycle": 2}), (3000, {"y": 4, "cycle": 1})], ids=["label", "gap"])
def test_nothing_is_held_into_another_cycle(later):
    rows = [(time, {"a": 1, "b": 2, "y": 3, "cycle": 1}) for time in (0, 1)]
    assert records(assembling("1d"), [*rows, later])[0][-1][1:] == (None, None, 4)


def test_the_first_reading_of_a_time_counts_and_repeated_or_late_ones_are_skipped():
    full = {"a": 1, "b": 2, "y": 3}
    rows = [(1, full), (1, {"y": 9}), (2, {"a": 4}), (2, {"a": 9}), (1, full), (2, {}), (2, {"b": 5, "y": 6})]
    assert records(assembling(), rows) == ([(1, 1, 2, 3), (2, 4, 5, 6)], {"repeated": 2, "late": 3, "no_reading": 1})


def test_at_a_slow_pace_a_reading_from_the_step_before_is_late_too():
    rows = [(day * 86400, {"a": 1, "b": 2, "y": day}) for day in (1, 2, 3, 2, 4)]
    assert [entry[-1] for entry in records(assembling(), rows)[0]] == [1, 2, 3, 4]


def test_a_clock_years_ahead_silences_nothing():
    rows = [(time, {"a": 1, "b": 2, "y": 3}) for time in (1, 2, 3, 1e9, 4, 5)]
    assert [entry[0] for entry in records(assembling("1h"), rows)[0]] == [1, 2, 3, 1e9, 4, 5]


def test_only_a_silent_units_record_is_closed_and_what_comes_afterwards_is_not_lost():
    settings = assembling(targets=[{"name": "y", "features": ["a"]}, {"name": "b", "features": ["a"]}])
    engine = Engine(settings)
    engine.step(batch_of(settings, [(1, {"a": 1, "y": 2})]), no_model, now=100)
    engine.step(batch_of(settings, [(1, {"a": 1, "y": 2, "unit": "busy"})]), no_model, now=200)
    assert results([engine.close_records(no_model, heard_before=150)]) == {
        ("u", "y"): [(1, 1, 2, "no_model")],
        ("u", "b"): [(1, 1, None, "incomplete")],
    }
    step = engine.step(batch_of(settings, [(1, {"b": 3, "y": 9})]), no_model, now=300)
    assert results([step]) == {("u", "b"): [(1, 1, 3, "no_model")]}


MOMENTS = st.lists(
    st.tuples(
        st.sampled_from("uvw"),
        st.sampled_from([0.25, 1, 1, 3, 4000, -2, -9000]),
        st.dictionaries(st.sampled_from("aby"), st.integers(0, 9), min_size=1),
    ),
    min_size=1,
    max_size=25,
)


@given(MOMENTS, st.randoms(use_true_random=False))
@hypothesis_settings(max_examples=150, deadline=None, derandomize=True, database=None)
def test_batching_and_the_order_within_a_time_change_nothing(moments, random):
    targets = [{"name": "y", "features": ["a", "b"], "memory": True}, {"name": "a", "features": ["b"]}]
    settings = assembling("2s", targets=targets, records={"active_when": {"b": {"above": 0}}})
    clocks = Counter()
    rows = []
    queues = {}
    for unit, step, readings in moments:
        clocks[unit] += step
        rows.append((clocks[unit], readings | {"unit": unit}))
        single = [(clocks[unit], {name: value, "unit": unit}) for name, value in readings.items()]
        queues.setdefault(unit, []).extend(random.sample(single, len(single)))
    turns = [unit for unit, queue in queues.items() for _ in queue]
    one_by_one = [queues[unit].pop(0) for unit in random.sample(turns, len(turns))]
    cuts = [random.randint(0, len(one_by_one)) for _ in range(random.randint(0, 12))]
    assert run(settings, one_by_one, cuts) == run(settings, rows)


def test_one_configuration_reads_flat_rows_and_a_historians_export(tmp_path):
    settings = assembling(records={"signal": "tag", "value": "value"})
    (tmp_path / "flat.csv").write_text("unit,time,a,b,y\nu,2,4,5,6\nu,1,1,2,3\n")
    by_tag = "u,1,A,1\nu,2,A,4\nu,1,state,on\nu,1,b,2\nu,2,b,5\nu,1,y,3\nu,2,y,6\n"
    (tmp_path / "narrow.csv").write_text("unit,time,tag,value\n" + by_tag)
    for name, skipped in (("flat.csv", {}), ("narrow.csv", {"unused_signal": 1})):
        reader = read_files(settings, [tmp_path / name])
        found = results(Replay(settings).run(reader))
        assert found == {("u", "y"): [(1, 1, 2, 3, "no_model"), (2, 4, 5, 6, "no_model")]}
        assert (reader.skipped, reader.bad_rows) == (skipped, {})


@pytest.mark.parametrize("name", ["652200111141225.parquet", "666200402020631.mat"])
def test_each_reading_in_flight_is_ready_for_scoring_once(shared_data, name):
    settings = configured("airline", training={"enabled": False})
    batches = list(read_files(settings, [DATA / "airline-flights" / name]))
    readings = Batch.join(batches)
    in_flight = readings.values[:, settings.fields.index("CAS")] > 80
    for (_, target), entries in results(Replay(settings).run(batches)).items():
        times = [entry[0] for entry in entries if entry[-1] == "no_model"]
        read = readings.time[in_flight & ~np.isnan(readings.values[:, settings.fields.index(target)])]
        assert len(read) > 1000
        assert times == read.tolist()
