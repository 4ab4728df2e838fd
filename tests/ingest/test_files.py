import gzip
import io
import tracemalloc
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from benchmarks.common import DATA, configured, read
from monitor.errors import InputError
from monitor.ingest.batch import Batch
from monitor.ingest.files import FileReader, in_time_order, unit_of
from tests.support import small

CLEAN = "unit,time,x,y\nZoë,2017-04-03T10:00:00,1.5,1200.25\nb,2017-04-13T10:00:00,,-3\n"
FRAME = pd.read_csv(io.StringIO(CLEAN), parse_dates=["time"])
LINES = FRAME.to_json(orient="records", lines=True, date_format="iso")


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def workbook(buffer):
    with pd.ExcelWriter(buffer) as book:
        pd.DataFrame({"Read me": ["first"]}).to_excel(book, sheet_name="Notes")
        FRAME.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)


VARIANTS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace("1200", "1 200").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "title and comments": 'Export, "April\n# x: metres\n\n' + CLEAN + "# the end\n",
    "padding": CLEAN.replace(",", " ,  "),
    "letter case": CLEAN.replace("unit,time,x,y", "UNIT,Time,X,Y"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "NA": CLEAN.replace(",,", ",#N/A,"),
    "quoted": CLEAN.replace("1200.25", '"1,200.25"').replace("1.5", '"1.5"'),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "a repeated header": CLEAN.replace("\nb", "\nunit,time,x,y\nb"),
    "day first": CLEAN.replace("2017-04-03T", "03/04/2017 ").replace("2017-04-13T", "13/04/2017 "),
    "month first": CLEAN.replace("2017-04-03T", "4/3/2017 ").replace("2017-04-13T", "4/13/2017 "),
    "JSON Lines": LINES,
    "JSON Lines in UTF-16": LINES.encode("utf-16"),
    "a JSON array": FRAME.to_json(orient="records", date_format="iso", indent=2),
    "Parquet": saved(FRAME.to_parquet),
    "gzipped Parquet": gzip.compress(saved(FRAME.to_parquet)),
    "xlsx": saved(workbook),
}


@pytest.fixture
def file(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(file, name):
    reader = FileReader(small())
    batch = Batch.join(list(reader.read([file(VARIANTS[name])])))
    assert batch.unit.tolist() == ["Zoë", "b"]
    assert batch.time.tolist() == [datetime(2017, 4, day, 10, tzinfo=UTC).timestamp() for day in (3, 13)]
    assert np.array_equal(batch.values, [[1.5, 1200.25], [np.nan, -3]], equal_nan=True)
    assert not reader.bad_rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("unit,time,x,y\na,03/04/2017,1,2\n", r"line 2: .*records\.date_order"),
        ('unit,time,x,y\na,1,"1,234",2\n', r"line 2: .*records\.decimal"),
        ("unit,tiem,x,y\na,1,1,2\n", "no column 'time'. Did you mean 'tiem'"),
        ("unit,time,x,x,y\na,1,1,1,2\n", "2 columns match 'x'"),
        ("unit,time,x,y\na,never,1,2\n", "No row could be read.*line 2"),
        ("unit,time,x,y\na,42828.4166666667,1,2\n", r"records\.epoch_unit"),
        ("", "is empty"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (b"PAR1 and no more", "not a readable Parquet"),
        (b"PK\x03\x04 and no more", "damaged"),
    ],
    ids=range(10),
)
def test_errors_name_the_cause(file, content, message):
    with pytest.raises(InputError, match=message):
        read(small(), [file(content)])


def test_spreadsheet_day_numbers(file):
    batch = read(
        small(records={"epoch_unit": "spreadsheet"}), [file("unit,time,x,y\na,42828.4166666667,3.5-,\uff12\n")]
    )
    assert (batch.time[0], batch.values.tolist()) == (datetime(2017, 4, 3, 10, tzinfo=UTC).timestamp(), [[-3.5, 2]])


def test_a_date_far_down_the_file_decides_the_order(file):
    batch = read(small(), [file("unit,time,x,y\n" + "a,03/04/2017,1,2\n" * 21_000 + "a,03/14/2017,1,2\n")])
    assert batch.time[0] == datetime(2017, 3, 4, tzinfo=UTC).timestamp()


def test_bad_rows_are_counted_and_reported_and_spare_their_neighbours(file, caplog):
    reader = FileReader(small())
    (batch,) = reader.read([file('unit,time,x,y\na,1,1,2\na,2,1\n"a,3,1,2\na,x,1,2\na,5,oops,2\n"two\nlines",6,1,2\n')])
    assert batch.time.tolist() == [1, 5, 6]
    assert batch.unit[-1] == "two\nlines"
    assert reader.bad_rows == {"bad_row": 2, "bad_time": 1, "bad_value": 1}
    assert all(f"data.csv, line {line}:" in caplog.text for line in (3, 4, 5, 6))


def test_without_columns_a_file_is_a_unit_and_a_row_is_a_second(file):
    paths = [file("x,y\n1,2\n1,2\n", name) for name in ("N1.2017.csv.gz", "N2.CSV")]
    batch = read(small(records={"unit": None, "time": []}), paths)
    assert (batch.unit.tolist(), batch.time.tolist()) == (["N1.2017"] * 2 + ["N2"] * 2, [0, 1, 0, 1])
    assert list(map(unit_of, paths)) == ["N1.2017", "N2"]


def test_a_long_file_streams(file):
    def peak(rows):
        path = file("unit,time,x,y\n" + "a,1,1.5,2.5\n" * rows)
        tracemalloc.start()
        assert sum(map(len, FileReader(small()).read([path]))) == rows
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(240_000) < 1.3 * peak(60_000)


def test_time_order_merges_files(file):
    paths = [
        file(f"unit,time,x,y\n{unit},{start},1,{start}\n{unit},{start + 2},1,{start + 2}\n", f"{unit}.csv")
        for unit, start in (("a", 2), ("b", 1))
    ]
    (batch,) = in_time_order(FileReader(small()).read(paths))
    assert (batch.unit.tolist(), batch.values[:, 1].tolist()) == (list("baba"), [1, 2, 3, 4])


def test_g1000_logs_are_read_as_they_are(shared_data):
    settings = configured("flights", records={"time": ["Lcl Date", "Lcl Time", "UTCOfst"]})
    reader = FileReader(settings)
    flight, ground = reader.read([DATA / "g1000-logs" / name for name in ("flight.csv.gz", "ground-run.csv")])
    assert flight.time[0] == datetime(2017, 5, 9, 19, 56, 36, tzinfo=UTC).timestamp()
    assert flight.values[:, settings.fields.index("E1_FFlow")].max() > 10
    assert set(ground.unit) == {"ground-run"}
    assert reader.bad_rows == {"bad_row": 2}  # each file's last line is cut short
