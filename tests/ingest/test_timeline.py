import logging
import tempfile
import tracemalloc
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.errors import InputError
from monitor.ingest.batch import Batch
from monitor.ingest.files import ordering, timeline
from monitor.ingest.files.timeline import read_files
from tests.support import small

DATED = 1.7e9


def write(directory, *tables):
    """Each table is a list of rows: the unit, the time and x."""
    paths = [Path(directory) / f"{number}.csv" for number in range(len(tables))]
    for path, rows in zip(paths, tables, strict=True):
        path.write_text("unit,time,x,y\n" + "".join(f"{unit},{time},{x},0\n" for unit, time, x in rows))
    return paths


def rows_of(batches):
    return [row for batch in batches for row in zip(batch.unit, batch.time, batch.values[:, 0], strict=True)]


@settings(max_examples=60)
@given(
    st.lists(
        st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 12)), min_size=1, max_size=40), min_size=1, max_size=6
    ),
    st.integers(1, 2000),
    st.integers(1, 9),
    st.integers(-1, 14),
)
def test_any_rows_in_any_files_come_in_the_order_of_time(tables, memory, mark_rows, cut):
    numbers = iter(range(10_000))
    tables = [[(unit, DATED + time, next(numbers)) for unit, time in rows] for rows in tables]
    expected = sorted((row for rows in tables for row in rows), key=lambda row: row[1])
    sizes = {"RUN_BYTES": memory, "WINDOW_BYTES": memory // 2, "_MARK_ROWS": mark_rows}
    with tempfile.TemporaryDirectory() as directory, patch.multiple(ordering, **sizes):
        whole = read_files(small(), write(directory, *tables))
        assert rows_of(whole) == rows_of(whole) == expected
        earlier, later = whole.cut_at(DATED + cut)
        assert rows_of(earlier) == [row for row in expected if row[1] < DATED + cut]
        assert rows_of(later) == expected[len(earlier) :]


def test_files_without_calendar_times_keep_their_order(tmp_path):
    restarting = [("a", time % 50, time) for time in range(100)]  # two flights, with a clock that starts anew
    newest_first = [("a", time, time) for time in (9, 5, 1)]
    batches = read_files(small(), write(tmp_path, restarting, newest_first, [("a", 0, 7)]))
    assert rows_of(batches) == [*restarting, *newest_first[::-1], ("a", 0, 7)]
    assert [len(half) for half in batches.halves()] == [100, 4]


def test_a_clock_that_starts_anew_with_each_cycle_is_sorted_cycle_by_cycle(tmp_path):
    (tmp_path / "a.csv").write_text("unit,c,time,x,y\na,one,1,2,0\na,two,1,4,0\na,one,0,1,0\na,two,0,3,0\n")
    (batch,) = read_files(small(records={"cycle": "c", "hold": 1}), [tmp_path / "a.csv"])
    assert batch.values[:, 0].tolist() == [1, 2, 3, 4]


def test_memory_grows_with_neither_rows_nor_files(tmp_path):
    def peak(files):
        paths = [tmp_path / f"{number}.parquet" for number in range(files)]
        for number, path in enumerate(paths):  # all overlap in time, which is the worst case for a merge
            pd.DataFrame({"unit": number % 50, "time": DATED - np.arange(4000), "x": 1.0, "y": 2.0}).to_parquet(path)
        tracemalloc.start()
        try:
            assert sum(map(len, read_files(small(), paths))) == 4000 * files
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    with patch.multiple(ordering, RUN_BYTES=2**20, WINDOW_BYTES=2**18):
        assert peak(400) < 1.3 * peak(80)


def test_other_processes_give_the_same_rows_counts_and_warnings(tmp_path, caplog, monkeypatch):
    paths = write(tmp_path, *([("a", DATED - number, number), ("a", "never", 0)] for number in range(5)))
    monkeypatch.setattr(timeline, "_TEXT_FOR_PROCESSES", 0)
    results = []
    for workers in (1, 2):
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            own = read_files(small(), paths, workers)
        results.append((rows_of(own), own.bad_rows, caplog.messages))
    assert results[0] == results[1]
    assert results[0][1] == {"bad_time": 5} and len(results[0][2]) == 5


def test_it_leaves_no_file_behind_and_says_where_it_lacks_room(tmp_path, monkeypatch):
    paths = write(tmp_path, [("a", DATED, 1)])
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    own = read_files(small(), paths)
    assert list(scratch.iterdir()) == [] and len(Batch.join(list(own))) == 1
    scratch.rmdir()
    with pytest.raises(InputError, match="TMPDIR"):
        read_files(small(), paths)
