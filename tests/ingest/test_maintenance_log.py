from datetime import UTC, datetime

import pandas as pd
import pytest

from monitor.errors import InputError
from monitor.ingest.files.maintenance_log import read_log
from monitor.maintenance import Entry, Log
from tests.support import small

COLUMNS = {"unit": "Turbine", "time": "Date", "end": "Finished", "note": "Remarks"}
HEADER = "Turbine,Date,Finished,Remarks\n"
NOON = datetime(2017, 4, 3, 12, tzinfo=UTC).timestamp()
MIDNIGHT = NOON - 12 * 3600


@pytest.fixture
def entries(tmp_path):
    def read(text, records=None, **keys):
        (tmp_path / "log.csv").write_text(text)
        return read_log(small(maintenance=COLUMNS | keys, records=records or {}), tmp_path / "log.csv").entries

    return read


@pytest.mark.parametrize(
    "cell",
    [
        "2017-04-03T14:00+02:00",
        "3.4.2017 12:00",
        "03/04/2017 12:00",
        "3 Apr 2017 12:00",
        '"April 3, 2017 12pm"',
        "42828.5",
        "1491220800",
    ],
)
def test_each_row_may_spell_its_time_otherwise(entries, cell):
    found = entries(f"Repairs\n\n{HEADER}T1,2016-01-02 03:04,,\nT1,13/04/2016 10:00\nT07,{cell},n/a,=1+1\n")
    assert len(found) == 3 and found[-1] == Entry("T07", NOON, NOON, "=1+1")


@pytest.mark.parametrize("cell", ["2017-04-03", "3.4.2017", "3 April 2017", "03-Apr-17", "20170403", "42828"])
def test_a_date_without_a_time_is_that_whole_day(entries, cell):
    assert entries(f"{HEADER}T1,{cell},,\n") == [Entry("T1", MIDNIGHT, MIDNIGHT + 86_400)]


def test_a_workbook_in_local_time(tmp_path):
    frame = pd.DataFrame(
        {"Turbine": [7], "Date": datetime(2017, 4, 3, 14), "Finished": datetime(2017, 4, 4), "Remarks": None}
    )
    frame.to_excel(tmp_path / "log.xlsx", startrow=2, index=False)
    log = read_log(small(maintenance=COLUMNS, records={"timezone": "Europe/Paris"}), tmp_path / "log.xlsx")
    assert log.entries == [Entry("7", NOON, MIDNIGHT + 2 * 86_400 - 7200)]


def test_rows_that_cannot_be_read_are_named(entries, caplog):
    rows = "T1,soon,,\n,2017-04-03,,\nT1,2017-04-03,2017-04-01,\nT1,03/04/2017 12:00,,\nT1,2017-04-03 00:00,,\n"
    assert entries(HEADER + rows) == [Entry("T1", MIDNIGHT, MIDNIGHT)]
    causes = ["line 2: 'soon'", "line 3: the unit", "line 4: it ends", "maintenance.date_order"]
    assert all(cause in message for cause, message in zip(causes, caplog.messages, strict=True))
    assert Entry("T1", NOON, NOON) in entries(HEADER + rows, date_order="day_first")


@pytest.mark.parametrize(
    ("text", "cause"), [(HEADER + "T1,soon,,\n", "No entry.*line 2"), ("Turbine,Dat,Finished,Remarks\n", "mean 'Dat'")]
)
def test_a_log_of_no_use_is_refused(entries, text, cause):
    with pytest.raises(InputError, match=cause):
        entries(text)


def test_names_are_matched_loosely_and_strangers_are_named():
    fleet = {"T07", "1-11", "11-1", "ab", "AB"}
    log = Log(Entry(name, 0, 0) for name in ("t07", "T 7", "1.11", "T09", "ab", "Ab", "t07"))
    assert {unit: [entry.unit for entry in log.of(unit, fleet)] for unit in fleet} == {
        "T07": ["t07", "T 7"],
        "1-11": ["1.11"],
        "11-1": [],
        "ab": ["ab", "Ab"],
        "AB": ["Ab"],
    }
    ambiguous, strangers = log.warnings(fleet)
    assert ambiguous.startswith("'Ab'") and strangers.endswith("without records: 'T09'.")


def test_kinds_and_parts(entries, caplog):
    rows = ["T1,2017-04-01,,,corrective ,Gear box", "T1,2017-04-02,,,Preventive,", "T1,2017-04-03,,,Corrective,Hub"]
    text = "\n".join([HEADER.strip() + ",Type,Part", *rows])
    keys = {"kind": "Type", "failures": "Corrective", "part": "Part", "parts": {"GEARBOX": "Gear_*"}}
    found = entries(text, **keys)
    assert [(entry.mends("Gear_Oil"), entry.mends("Gen_RPM")) for entry in found] == [(1, 0), (0, 0), (1, 1)]
    assert "maintenance.parts lacks Hub" in caplog.text and "no target is among the fields of GEARBOX" in caplog.text
    assert Log([*entries(text), *found]).entries == found  # importing it anew gives known entries their kinds
    entries(text, kind="Type", failures=["Failure"])
    assert "so all are visits. It has Corrective, Preventive and corrective" in caplog.text


@pytest.mark.parametrize("keys", [{"kind": "Type"}, {"failures": ["a"]}, {"part": "Part"}, {"parts": {"a": []}}])
def test_a_kind_or_a_part_needs_both_of_its_settings(keys):
    with pytest.raises(ValueError, match="give both"):
        small(maintenance=keys)
