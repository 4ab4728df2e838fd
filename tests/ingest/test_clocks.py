"""What is expected here comes from the standard library, and never from the parser under test."""

from datetime import UTC, datetime, timedelta, timezone
from email.utils import format_datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.ingest.files.timeline import read_files
from monitor.ingest.numbers import AmbiguousValue
from monitor.ingest.times import TimeParser
from tests.support import small

MOMENTS = st.integers(10**9, 2 * 10**9)
BERLIN = ZoneInfo("Europe/Berlin")
WITH_OFFSET = [
    "%Y-%m-%dT%H:%M:%S{offset}",
    "%Y-%m-%d %H:%M:%S %z",
    "%Y-%m-%d %H:%M:%S GMT{offset}",
    "%Y/%m/%d %H:%M:%S UTC{offset}",
    "%d.%m.%Y %H:%M:%S {offset}",
    "%a %b %d %H:%M:%S GMT{offset} %Y",  # Java
    "%a %b %d %Y %H:%M:%S GMT%z (Some Standard Time)",  # JavaScript
    "%d-%b-%Y %I:%M:%S %p UTC{offset}",
    "%d %B %Y %H:%M:%S %z",
]
WITH_ABBREVIATION = [
    "%Y-%m-%d %H:%M:%S %Z",
    "%a %b %d %H:%M:%S %Z %Y",
    "%d.%m.%Y %H:%M:%S (%Z)",
    "%b %d, %Y %I:%M:%S %p %Z",
]


@given(MOMENTS, st.integers(-48, 56))
def test_an_offset_is_ahead_of_utc_however_it_is_spelt(seconds, quarters):
    moment = datetime.fromtimestamp(seconds, timezone(timedelta(minutes=15 * quarters)))
    texts = [moment.strftime(form.format(offset=moment.isoformat()[-6:])) for form in WITH_OFFSET]
    for text in [*texts, format_datetime(moment)]:
        assert TimeParser("Asia/Tokyo").parse(text) == seconds, text


@given(MOMENTS, st.sampled_from(["Europe/Berlin", "Europe/London", "America/Chicago", "Asia/Shanghai", "Asia/Kolkata"]))
def test_an_abbreviation_is_that_of_the_configured_zone(seconds, zone):
    for form in WITH_ABBREVIATION:
        text = datetime.fromtimestamp(seconds, ZoneInfo(zone)).strftime(form)
        assert TimeParser(zone).parse(text) == seconds, text


def test_an_abbreviation_of_another_zone_asks_for_the_setting():
    with pytest.raises(AmbiguousValue, match=r"CST may name several zones: set records\.timezone"):
        TimeParser("Europe/Berlin").parse("2024-01-05 10:00:00 CST")


def times_read(tmp_path, texts, **records):
    path = tmp_path / "log.csv"
    path.write_text(
        "unit,time,x,y\n" + "".join(f"{unit},{text},{at},0\n" for at, text in enumerate(texts) for unit in "ab")
    )
    settings = small(records=records)
    (batch,) = read_files(settings, [path])
    by_row = sorted(zip(batch.values[:, settings.fields.index("x")], batch.time, strict=True))
    assert by_row[::2] == by_row[1::2]
    return [time for _, time in by_row[::2]]


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("minutes", [7, 10, 60])
def test_the_hour_that_comes_twice_in_autumn(tmp_path, minutes, newest_first):
    start = datetime(2024, 10, 26, 22, tzinfo=UTC).timestamp()
    seconds = sorted((start + 60 * step for step in range(0, 360, minutes)), reverse=newest_first)
    texts = [f"{datetime.fromtimestamp(own, BERLIN):%Y-%m-%d %H:%M}" for own in seconds]
    assert times_read(tmp_path, texts, timezone="Europe/Berlin") == seconds


@pytest.mark.parametrize("epoch", [datetime(1970, 1, 1), datetime(2000, 1, 1)])
@pytest.mark.parametrize("unset", [range(3), range(4, 7), range(7, 10)], ids=["first", "between", "last"])
def test_rows_of_a_clock_that_was_not_set_go_between_their_neighbours(tmp_path, caplog, epoch, unset):
    moments = [datetime(2024, 10, 25) + timedelta(minutes=step) for step in range(10)]
    shown = [epoch + (own - moments[unset[0]]) if at in unset else own for at, own in enumerate(moments)]
    assert times_read(tmp_path, shown) == [own.replace(tzinfo=UTC).timestamp() for own in moments]
    assert "6 rows have the time of a clock that was reset" in caplog.text
