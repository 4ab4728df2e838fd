"""Times without separators, and the names of zones. What is expected comes from the standard library."""

from datetime import UTC, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.common import read
from monitor.errors import InputError
from monitor.ingest.numbers import AmbiguousValue
from monitor.ingest.times import TimeParser
from tests.support import decode, small

MINUTES = st.integers(10**9 // 60, 2 * 10**9 // 60).map(lambda minute: datetime.fromtimestamp(60 * minute, UTC))
STEPS = {"%Y%m%d": "D", "%Y%m%d%H": "h", "%Y%m%d%H%M": "10min", "%Y%m%d%H%M%S": "s", "%Y%m%d%H%M%S000": "s"}


def times_in(tmp_path, cells, suffix="csv", **records):
    frame = pd.DataFrame({"unit": "A", "time": cells, "x": 1.0, "y": 2.0})
    getattr(frame, f"to_{suffix}")(tmp_path / f"records.{suffix}", index=False)
    return read(small(records=records), [tmp_path / f"records.{suffix}"]).time.tolist()


@given(MINUTES)
def test_a_date_and_a_time_need_no_separators_within_them(moment):
    forms = ["%Y%m%d_%H%M%S", "%Y%m%d-%H%M", "%Y%m%d %H%M%S", "%Y%m%dT%H%M%SZ", "%Y%m%d%H%M", "%Y-%m-%d_%H:%M"]
    assert {TimeParser().parse(moment.strftime(form)) for form in forms} == {moment.timestamp()}


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("form", STEPS)
def test_the_other_rows_tell_digits_from_a_count(tmp_path, form, suffix):
    moments = pd.date_range("2024-05-30 22:00" if "H" in form else "2024-05-20", periods=60, freq=STEPS[form], tz=UTC)
    digits = moments.strftime(form).astype(int)
    assert times_in(tmp_path, digits, suffix) == [moment.timestamp() for moment in moments]
    if len(form) <= 10:  # counts that begin at the same number run through days and minutes that do not exist
        counts = digits[0] + 7 * np.arange(200)
        assert times_in(tmp_path, counts, suffix) == (counts / (1000 if "M" in form else 1)).tolist()


def test_a_count_that_only_passes_through_dates_stays_a_count(tmp_path):
    counts = [18_000_000, 20_240_501, 22_000_000]
    assert times_in(tmp_path, counts) == counts
    assert TimeParser().parse("2024050110.250") == 2024050110.25


def test_what_could_be_either_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match=r"2024050110 may be a date.*records\.epoch_unit"):
        times_in(tmp_path, [2024050110, 2024050111])
    assert times_in(tmp_path, [2024050110], epoch_unit="s") == [2024050110]
    assert times_in(tmp_path, [2024050110], epoch_unit="digits") == [datetime(2024, 5, 1, 10, tzinfo=UTC).timestamp()]


@pytest.mark.parametrize("cell", [b"202405011000", b'"202405011000"', b'"20240501_100000"'])
def test_messages_are_read_alike(cell):
    decoded = decode(small(), [b'{"unit": "A", "time": %s, "x": 1, "y": 2}' % cell] * 3)
    assert set(decoded.batch.time) == {datetime(2024, 5, 1, 10, tzinfo=UTC).timestamp()}


@pytest.mark.parametrize("stray", [20240501, 2024050110, 202405011000, 0])
def test_one_odd_time_changes_no_other_message(stray):
    epochs = [1714557600, 1714557601, 1714557602]
    decoded = decode(small(), [b'{"unit": "A", "time": %d, "x": 1, "y": 2}' % time for time in (*epochs, stray)])
    assert decoded.batch.time[:3].tolist() == epochs


def test_a_message_that_could_be_either_is_a_dead_letter():
    (refusal,) = decode(small(), [b'{"unit": "A", "time": 20240501, "x": 1, "y": 2}']).refusals
    assert refusal.reason == "bad_time" and "records.epoch_unit" in refusal.detail


@pytest.mark.parametrize("cells", [["1714557600.250", "1714557601.000"], ["1714557600250", "1714557601000"]])
def test_an_epoch_may_be_a_decimal(tmp_path, cells):
    assert times_in(tmp_path, list(map(Decimal, cells)), "parquet") == [1714557600.25, 1714557601]


@given(MINUTES, st.sampled_from(["Europe/Paris", "America/Argentina/Salta", "Asia/Kolkata"]))
def test_a_time_may_name_its_zone(moment, zone):
    local = moment.astimezone(ZoneInfo(zone))
    texts = [f"{local.isoformat()}[{zone}]", f"{local.isoformat()}[{zone}][u-ca=iso8601]"]
    if not local.fold:
        texts += [f"{local:%Y-%m-%dT%H:%M}[{zone}]", f"{local:%Y-%m-%d %H:%M:%S} {zone}"]
    assert {TimeParser("Asia/Tokyo").parse(text) for text in texts} == {moment.timestamp()}


@pytest.mark.parametrize(
    ("abbreviation", "zone", "hour"), [("BRT", "America/Sao_Paulo", 7), ("SGT", "Asia/Singapore", 18)]
)
def test_an_abbreviation_that_the_database_has_dropped_must_fit_the_zone(abbreviation, zone, hour):
    text = f"2024-05-01 {hour}:00:00 {abbreviation}"
    assert TimeParser(zone).parse(text) == datetime(2024, 5, 1, 10, tzinfo=UTC).timestamp()
    with pytest.raises(AmbiguousValue, match=zone):
        TimeParser("Europe/Berlin").parse(text)
