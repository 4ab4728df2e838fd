import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.errors import InputError
from monitor.ingest.files import ordering
from monitor.ingest.files.timeline import read_files
from monitor.kafka.publish import as_records
from tests.support import decode, small

DATED = 1_700_006_400  # a midnight
TWO = [{"name": "y", "features": ["x"]}, {"name": "z", "features": ["x"]}]


def records_of(settings, paths):
    """As the engine sees them: each unit's in their order. What is missing is -1."""
    rows = [
        (unit, time, cycle, *np.nan_to_num(values, nan=-1))
        for batch in read_files(settings, paths)
        for unit, time, cycle, values in zip(batch.unit, batch.time, batch.cycle, batch.values, strict=True)
    ]
    return sorted(rows, key=lambda row: row[0])


def written(folder, **texts):
    for name, text in texts.items():
        (folder / f"{name}.csv").write_text(text)
    return [folder]


@settings(max_examples=60)
@given(
    st.sets(st.tuples(st.sampled_from("abc"), st.integers(0, 20)), min_size=1, max_size=40),
    st.sets(st.sampled_from(["unit", "day", "sensor"])),
    st.integers(1, 3000),
    st.randoms(use_true_random=False),
)
def test_shuffling_and_splitting_by_unit_day_or_sensor_change_no_record(moments, splits, memory, random):
    rows = [(unit, DATED + 20_000 * step, at, 100 + at, 200 + at) for at, (unit, step) in enumerate(sorted(moments))]
    frame = pd.DataFrame(rows, columns=["unit", "time", "x", "y", "z"])
    by = [
        frame["unit"].where(pd.Series("unit" in splits, frame.index), ""),
        frame["time"] // 86_400 * ("day" in splits),
    ]
    sensors = [["x"], ["y"], ["z"]] if "sensor" in splits else [["x", "y", "z"]]
    sizes = {"RUN_BYTES": memory, "WINDOW_BYTES": memory // 2}
    with tempfile.TemporaryDirectory() as directory, patch.multiple(ordering, **sizes):
        frame.to_csv(Path(directory, "whole.csv"), index=False)
        paths = []
        for _, own in frame.groupby(by):
            for names in sensors:
                paths.append(Path(directory, f"{len(paths)}.csv"))
                shuffled = own.iloc[random.sample(range(len(own)), len(own))]
                shuffled[["unit", "time", *names]].to_csv(paths[-1], index=False)
        random.shuffle(paths)
        whole = records_of(small(targets=TWO), [Path(directory, "whole.csv")])
        assert len(whole) == len(frame)
        assert records_of(small(targets=TWO), paths) == whole


def test_a_mast_serves_every_unit_for_as_long_as_its_readings_hold(tmp_path):
    paths = written(
        tmp_path,
        mast=f"time,x\n{DATED - 5},1\n{DATED + 95},2\n",
        scada="unit,time,y\n" + "".join(f"{unit},{DATED + time},7\n" for time in (0, 50, 100) for unit in "ab"),
    )
    held = small(fields={"x": {"hold": "10s"}})
    x = 3 + held.fields.index("x")
    assert [(row[0], row[x]) for row in records_of(held, paths)] == [(unit, x) for unit in "ab" for x in (1, -1, 2)]


def test_joined_records_are_sent_whole_with_the_unit_of_their_folder(tmp_path):
    (tmp_path / "T1").mkdir()
    written(tmp_path / "T1", x=f"time,value\n{DATED},1\n", y=f"time,value\n{DATED},2\n")
    own = small(records={"unit": None}, files={"unit": "{unit}/{field}"})
    (batch,) = read_files(own, [tmp_path])
    (record,) = as_records(batch, own)
    assert (list(batch.unit), record["x"], record["y"]) == (["T1"], 1, 2)


def test_a_file_that_lacks_a_column_costs_only_the_targets_that_need_it(tmp_path, caplog):
    paths = written(tmp_path, a=f"unit,time,x,y,z\na,{DATED},1,2,3\n", b=f"unit,time,x,y\nb,{DATED},1,2\n")
    assert [row[3:].count(-1) for row in records_of(small(targets=TWO), paths)] == [0, 1]
    assert "b.csv: there is no column 'z', so z can't be scored." in caplog.text


def test_a_file_without_any_field_is_named_and_stops_nothing(tmp_path, caplog):
    paths = written(tmp_path, a=f"unit,time,x,y\na,{DATED},1,2\n", alarms=f"unit,time,text\na,{DATED},Stop\n")
    assert len(records_of(small(), paths)) == 1
    assert "alarms.csv" in caplog.text


def test_files_that_serve_no_target_together_are_refused(tmp_path):
    paths = written(tmp_path, a=f"unit,time,x,why\na,{DATED},1,2\n", b=f"unit,time,x\nb,{DATED},1\n")
    with pytest.raises(InputError, match="there is no column 'y'"):
        read_files(small(), paths)


@pytest.mark.parametrize(
    ("records", "messages"),
    [
        (
            {"signal": "tag", "value": "value"},
            [b'{"time": 5, "tag": "site/%s", "value": 1}' % tag for tag in (b"T1/x", b"T2/y")],
        ),
        ({}, [b'{"time": 5, "site/T1/x": 1, "site/T2/y": 1}']),
        ({}, [b'{"time": 5, "site/T1/x": 1}', b'{"time": 5, "site/T2/y": 1}']),
    ],
    ids=["tags", "keys of one message", "keys of two"],
)
def test_the_same_pattern_splits_names_in_messages(records, messages):
    own = small(records={"unit": None, "names": "*/{unit}/{field}", "hold": "1s"} | records)
    batch = decode(own, [*messages, b'{"time": 6, "x": 2, "y": 3}']).batch
    assert list(batch.unit) == ["T1", "T2", "key"]
    x, y = (batch.values[:, own.fields.index(name)] for name in "xy")
    np.testing.assert_equal([x, y], [[1, np.nan, 2], [np.nan, 1, 3]])
