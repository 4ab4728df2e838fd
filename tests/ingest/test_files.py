import gzip
import io
import zipfile
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from benchmarks.common import DATA, configured, read
from monitor.errors import InputError
from monitor.ingest.batch import Batch
from monitor.ingest.files.timeline import read_files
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


def zipped(members):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return saved(write)


def matlab(**variables):
    return saved(lambda buffer: savemat(buffer, variables))


SPACED = CLEAN.replace(",,", ",NaN,")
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
    "fixed-width names": CLEAN.replace("Zoë", "Zoë\0\0"),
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
    "Parquet with categories": saved(FRAME.astype({"unit": "category"}).to_parquet),
    "Parquet with a zone": saved(
        FRAME.assign(time=FRAME["time"].dt.tz_localize("UTC").dt.tz_convert("Japan")).to_parquet
    ),
    "Parquet with milliseconds": saved(FRAME.assign(time=[1491213600000, 1492077600000]).to_parquet),
    "gzipped Parquet": gzip.compress(saved(FRAME.to_parquet)),
    "xlsx": saved(workbook),
    "runs of spaces": " " + SPACED.replace(",", "   "),
    "single spaces": SPACED.replace(",", " ").replace("T10", " 10"),
    "spaces and quotes": SPACED.replace(",", " ").replace("2017-04-03T10:00:00", '"3 Apr 2017 10:00"'),
    "a printed table": SPACED.replace(",", "  ").replace("2017-04-03T10:00:00", "3 Apr 2017 10:00"),
    "spaces under a commented header": "# " + SPACED.replace(",", " "),
    "a zip": zipped({"README.txt": "Hello", "logs/a.csv": CLEAN, "__MACOSX/logs/._a.csv": b"\0\5", "plan.png": ""}),
    "gzip in a zip": zipped({"a.csv.gz": gzip.compress(CLEAN.encode())}),
    "xlsx in a zip": zipped({"a.xlsx": saved(workbook)}),
}


@pytest.fixture
def file(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_save_them(file, name):
    reader = read_files(small(), [file(VARIANTS[name])])
    batch = Batch.join(list(reader))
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
        ("1 2 0.5 3\n1 3 0.5 4\n", "has no header"),
        ("1,2,0.5,3\n1,3,0.5,4\n", "has no header"),
        (np.random.default_rng(0).bytes(5000), "binary data"),
        (zipped({"plan.png": ""}), "without a table.*plan.png"),
        (zipped({"a.csv": CLEAN, "b.csv": "unit,x,y\na,1,2\n"}), "data.csv/b.csv does not fit"),
        (matlab(x=[1, 2]), "without a struct.*Its variables: x"),
        (matlab(x={"data": np.arange(99), "Rate": 1})[:-50], "damaged MATLAB"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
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
    reader = read_files(
        small(), [file('unit,time,x,y\na,1,1,2\na,2,1\n"a,3,1,2\na,x,1,2\na,5,oops,2\n"two\nlines",6,1,2\n')]
    )
    (batch,) = reader
    assert batch.time.tolist() == [1, 5, 6]
    assert batch.unit[-1] == "two\nlines"
    assert reader.bad_rows == {"bad_row": 2, "bad_time": 1, "bad_value": 1}
    assert all(f"data.csv, line {line}:" in caplog.text for line in (3, 4, 5, 6))


def test_without_columns_a_file_is_a_unit_and_a_row_is_a_second(file):
    paths = [file("x,y\n1,2\n1,2\n", name) for name in ("N1.2017.csv.gz", "N2.CSV")]
    batch = read(small(records={"unit": None, "time": []}), paths)
    assert (batch.unit.tolist(), batch.time.tolist()) == (["N1.2017"] * 2 + ["N2"] * 2, [0, 1, 0, 1])


def test_files_of_one_name_in_different_folders_are_different_units(tmp_path):
    names = ["valve1/0.csv", "valve2/0.csv", "valve2/1.csv", "valve2/1.txt", "a/day/2.csv", "b/day/2.csv"]
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("x,y\n1,2\n")
    (tmp_path / "runs.zip").write_bytes(zipped(dict.fromkeys(names, "x,y\n1,2\n")))
    settings = small(records={"unit": None, "time": []})
    units = ["valve1/0", "valve2/0", "1", "1", "a/day/2", "b/day/2"]
    assert read(settings, [tmp_path / name for name in names]).unit.tolist() == units
    assert sorted(read(settings, [tmp_path / "runs.zip"]).unit) == sorted(units)


def test_a_matlab_flight_is_a_table_with_each_sensor_at_its_own_rate(file):
    flight = matlab(x={"data": np.uint16([1, 2, 3, 4]), "Rate": 2}, y={"data": [[5.5], [6.5]], "Rate": 1}, note="hi")
    batch = read(small(records={"unit": None}), [file(flight, "N1.mat")])
    assert (batch.unit[0], batch.time.tolist()) == ("N1", [0, 0.5, 1, 1.5])
    assert np.array_equal(batch.values, [[1, 5.5], [2, np.nan], [3, 6.5], [4, np.nan]], equal_nan=True)


def test_long_ids_in_parquet_stay_apart(file):
    frame = pd.DataFrame({"unit": pd.array([2**60, 2**60 + 1, None], "Int64"), "time": [1, 2, 3], "x": 1, "y": 2})
    assert read(small(), [file(saved(frame.to_parquet))]).unit.tolist() == [str(2**60), str(2**60 + 1)]


def test_parquet_with_empty_labels_and_a_local_clock(file):
    times = pd.to_datetime(["2017-04-03 12:00", None, "2017-04-03 13:00"])
    frame = pd.DataFrame({"unit": pd.Categorical(["a", "a", None]), "time": times, "x": 1, "y": 2})
    for zone, hour in (("UTC", 12), ("Europe/Paris", 10)):
        timeline = read_files(small(records={"timezone": zone}), [file(saved(frame.to_parquet))])
        assert [batch.time.tolist() for batch in timeline] == [[datetime(2017, 4, 3, hour, tzinfo=UTC).timestamp()]]
        assert timeline.bad_rows == {"bad_time": 1, "bad_unit": 1}


def test_codes_and_values_out_of_range_are_missing(file):
    settings = small(records={"missing": [65535]}, fields={"x": {"missing": [-99.9], "min": -100, "max": 5}})
    frame = pd.DataFrame({"unit": "a", "time": 1, "x": [65535, -99.9, -101, 6, 5], "y": [-99.5, 65535, -101, 6, 5]})
    expected = [[np.nan, -99.5], [np.nan, np.nan], [np.nan, -101], [np.nan, 6], [5, 5]]
    for content in (frame.to_csv(index=False), saved(frame.astype({"x": "float32"}).to_parquet)):
        assert np.array_equal(read(settings, [file(content)]).values, expected, equal_nan=True)


def test_a_unit_and_a_time_have_codes_too(file):
    reader = read_files(
        small(fields={"unit": {"missing": [0]}, "time": {"min": 1}}),
        [file("unit,time,x,y\n0,5,1,2\n7,0,1,2\n7,5,1,2\n")],
    )
    (batch,) = reader
    assert (len(batch), reader.bad_rows) == (1, {"bad_unit": 1, "bad_time": 1})


def test_g1000_logs_are_read_as_they_are(shared_data):
    settings = configured("flights", records={"time": ["Lcl Date", "Lcl Time", "UTCOfst"]})
    reader = read_files(settings, [DATA / "g1000-logs" / name for name in ("flight.csv.gz", "ground-run.csv")])
    batch = Batch.join(list(reader))
    flight, ground = (batch[batch.unit == name] for name in ("flight", "ground-run"))
    assert flight.time[0] == datetime(2017, 5, 9, 19, 56, 36, tzinfo=UTC).timestamp()
    assert flight.values[:, settings.fields.index("E1_FFlow")].max() > 10
    assert len(flight) + len(ground) == len(batch) > len(flight)
    assert reader.bad_rows == {"bad_row": 2}  # each file's last line is cut short


@pytest.mark.parametrize("rows_above", [2, 300, 20_001])
@pytest.mark.parametrize(
    ("header", "row"),
    [("unit,time,y,x", "A,{},2,1"), ("X,Y,Unit,Time,more", "1,2,A,{},7"), ("time,unit,x,y\n,,kW,kW", "{},A,1,2")],
)
def test_a_later_header_is_followed(tmp_path, rows_above, header, row):
    lines = ["unit,time,x,y", *(f"A,{second},1,2" for second in range(rows_above))]
    lines += [header, *(row.format(rows_above + second) for second in range(5))]
    (tmp_path / "twice.csv").write_text("\n".join(lines))
    timeline = read_files(small(), [tmp_path / "twice.csv"])
    batch = Batch.join(list(timeline))
    assert batch.time.tolist() == list(range(rows_above + 5))
    assert (batch.values == [1, 2]).all() and not timeline.bad_rows
