"""Folders as Spark, Hive and Delta Lake write them. They are imitated here, and not written by those programs."""

import json
from datetime import UTC, datetime

import pyarrow as pa
import pytest
from pyarrow.parquet import write_table

from benchmarks.common import read
from monitor.errors import InputError
from tests.support import small

TEN = datetime(2024, 5, 1, 10)


def part(path, y):
    path.parent.mkdir(parents=True, exist_ok=True)
    write_table(pa.table({"time": [TEN], "x": [1.0], "y": [y]}), path, use_deprecated_int96_timestamps=True)


def commit(table, version, *actions):
    (table / "_delta_log").mkdir(exist_ok=True)
    (table / "_delta_log" / f"{version:020d}.json").write_text("\n".join(map(json.dumps, actions)))


def rows(paths, **sections):
    batch = read(small(**sections), paths)
    return sorted(zip(batch.unit, batch.values[:, 1], strict=True))


@pytest.mark.parametrize("sections", [{}, {"records": {"unit": None}, "files": {"unit": "unit={unit}/*"}}])
@pytest.mark.parametrize("pattern", [".", "*", "**/*.parquet"])
def test_folders_are_columns_and_what_was_not_committed_is_not_read(tmp_path, pattern, sections, caplog):
    part(tmp_path / "year=2024" / "unit=WTG%2001" / "part-0.parquet", 1.0)
    part(tmp_path / "year=2024" / "unit=WTG%2F2" / "part-0.parquet", 2.0)
    part(tmp_path / "_temporary" / tmp_path.name / "unit=WTG%2001" / "part-0.parquet", 3.0)
    (tmp_path / "_SUCCESS").touch()
    paths = [tmp_path] if pattern == "." else sorted(tmp_path.glob(pattern))
    assert rows(paths, **sections) == [("WTG 01", 1), ("WTG/2", 2)]
    assert "has not committed" in caplog.text


def test_sparks_times_are_utc(tmp_path):
    part(tmp_path / "unit=A" / "part-0.parquet", 1.0)
    batch = read(small(records={"timezone": "Europe/Berlin"}), [tmp_path])
    assert batch.time.tolist() == [TEN.replace(tzinfo=UTC).timestamp()]


@pytest.fixture
def table(tmp_path):
    for number in range(4):
        part(tmp_path / "unit=A%201" / f"{number}.parquet", float(number))
    commit(tmp_path, 0, *({"add": {"path": f"unit=A%25201/{number}.parquet"}} for number in (0, 1)))
    commit(tmp_path, 1, {"remove": {"path": "unit=A%25201/0.parquet"}}, {"add": {"path": "unit=A%25201/2.parquet"}})
    return tmp_path


def test_a_delta_table_has_the_files_that_its_log_says(table):
    assert rows([table]) == rows(sorted(table.glob("unit*/*"))) == [("A 1", 1), ("A 1", 2)]
    checkpoint = pa.table({"add": [{"path": "unit=A%25201/1.parquet"}, {"path": "unit=A%25201/2.parquet"}, None]})
    write_table(checkpoint, table / "_delta_log" / f"{1:020d}.checkpoint.parquet")
    (table / "_delta_log" / f"{0:020d}.json").unlink()
    commit(table, 2, {"remove": {"path": "unit=A%25201/1.parquet"}})
    assert rows([table]) == [("A 1", 2)]


@pytest.mark.parametrize(
    ("version", "action", "cause"),
    [
        (2, {"add": {"path": "unit=A%25201/1.parquet", "deletionVector": {"cardinality": 1}}}, "rows as deleted"),
        (2, {"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "other names"),
        (3, {}, "lacks version 2"),
        (2, [1], "can't be read"),
    ],
)
def test_a_delta_table_that_needs_more_is_refused_by_name(table, version, action, cause):
    commit(table, version, action)
    with pytest.raises(InputError, match=f"Delta table.*{cause}"):
        rows([table])


@pytest.mark.parametrize(("mark", "name"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/a.commit", "Hudi")])
def test_other_tables_that_keep_deleted_rows_are_refused_by_name(tmp_path, mark, name):
    part(tmp_path / "data" / "unit=A" / "0.parquet", 1.0)
    (tmp_path / mark).parent.mkdir()
    (tmp_path / mark).write_text("{}")
    with pytest.raises(InputError, match=name):
        rows([tmp_path / "data"])
