"""Times as people and programs write them, and as this program does."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import cache
from itertools import repeat
from operator import itemgetter, sub
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from monitor.ingest.numbers import AmbiguousValue, parse_number
from monitor.ingest.zones import ABBREVIATION, likeliest_zone, offset_of
from monitor.text import on_calendar

# Values of ``TimeParser.epoch_unit``: whole numbers are dates without separators, or counts of a unit to be told.
DIGITS = "digits"
COUNTS = "counts"

_zone_names = cache(available_timezones)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EARLIEST = -62135510400.0  # the year 1
_LATEST = 253402214400.0  # the year 9999
_SPREADSHEET_EPOCH = 25569  # the day number of 1970-01-01
_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_DATE = re.compile(
    r"(?P<first>\d{1,4})(?P<mark>[./-]) ?(?P<middle>\d{1,2})(?P=mark) ?(?P<last>\d{4}|\d{1,2})(?!\d)"
    r"\.?[,T_ ]*(?P<clock>.*)",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?:(?P<hour>\d{1,2})(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?P<fraction>[.,]\d+)?)?|(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?)?"
    r"\s*(?P<utc>z|utc|gmt|\((?:utc|gmt)\))?\s*(?:(?P<sign>[+-])(?P<offset_hours>\d{1,2}):?(?P<offset_minutes>\d\d)?)?",
    re.IGNORECASE,
)
_PARTS = re.compile(r"(\d{4}) (\d\d?) (\d\d?)(?: (\d\d?))?(?: (\d\d?))?(?: (\d\d?))?")  # a column for each
_LONGEST_TEXT = 120
_COMPACT = re.compile(
    r"(?P<day>(?:19|20)\d\d[01]\d[0-3]\d)[-_ T]?(?P<clock>[0-2]\d(?:[0-5]\d){0,2})?"
    r"(?:(?:(?<=\d{14})|(?<=[-_ T]\d{6}))[._]?(?P<fraction>\d{3}|\d{6}))?(?P<zone>Z|[+-]\d\d:?\d\d)?"
)
# As in 2024-05-01T12:00+02:00[Europe/Paris] (RFC 9557), or after a space, as databases write it.
_ZONE_NAME = re.compile(r"(?:\[!?([A-Za-z][\w+/-]*)\]| ([A-Z][a-z]+/[\w+/-]+))(?:\[[^\]]*\])*$")


@dataclass(frozen=True)
class TimeParser:
    """The attributes are the settings of the same names in [records]."""

    timezone: str = "UTC"
    date_order: str | None = None
    epoch_unit: str | None = None

    def numbers(self, values: np.ndarray) -> np.ndarray:
        """Seconds, from a count of seconds to nanoseconds. NaN where that is no date."""
        if self.epoch_unit == "spreadsheet":
            seconds = np.round((np.clip(values, -1e9, 1e9) - _SPREADSHEET_EPOCH) * 86400, 3)
        elif self.epoch_unit in _PER_SECOND:
            seconds = values / _PER_SECOND[self.epoch_unit]
        else:
            # 1e11 seconds is the year 5138, and 1e11 milliseconds is 1973, so no real date has two readings.
            size = np.abs(values)
            seconds = values / np.select([size < 1e11, size < 1e14, size < 1e17], [1.0, 1e3, 1e6], 1e9)
        return np.where((seconds > _EARLIEST) & (seconds < _LATEST), seconds, np.nan)

    def iso_column(self, texts: Sequence[str]) -> np.ndarray | None:
        """What ``parse`` gives, many times faster, if all are ISO 8601 with hyphens and alike in having a zone."""
        try:
            if set(map(itemgetter(4), texts)) != {"-"}:
                return None
            moments = list(map(datetime.fromisoformat, texts))
            if moments[0].tzinfo is None and self.timezone != "UTC":
                return None
            epoch = _EPOCH if moments[0].tzinfo else _EPOCH.replace(tzinfo=None)
            spans = map(sub, moments, repeat(epoch))  # raises TypeError where only one has a zone
            seconds = np.fromiter(map(timedelta.total_seconds, spans), float, len(moments))
        except (IndexError, ValueError, TypeError):
            return None
        return np.where((seconds > _EARLIEST) & (seconds < _LATEST), seconds, np.nan)

    def parse(self, value: object) -> float:
        """Seconds since 1970. Raises ValueError with the cause."""
        try:
            seconds = self._seconds(value)
        except OverflowError:
            seconds = np.nan
        if not _EARLIEST < seconds < _LATEST:
            raise ValueError("the time is missing" if value in (None, "") else f"{str(value)[:40]!r} is not a time")
        return seconds

    def parse_or_nan(self, value: object) -> float:
        try:
            return self.parse(value)
        except ValueError:
            return np.nan

    def _seconds(self, value: object) -> float:
        if isinstance(value, datetime):
            return self._located(value)
        if isinstance(value, timedelta):
            return value.total_seconds()
        if isinstance(value, Decimal):
            value = int(value) if value.is_finite() and value == value.to_integral_value() else float(value)
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
            value = int(value)
        if not isinstance(value, str | int | float | date | time):
            return np.nan
        text = " ".join(str(int(value) if isinstance(value, bool) else value).split())
        if zone := ABBREVIATION.search(text[:_LONGEST_TEXT]):
            return self._in_named_zone(f"{text[: zone.start()]} {text[zone.end() :]}", zone[1])
        if named := _ZONE_NAME.search(text[:_LONGEST_TEXT]):
            zone_name = named[1] or named[2]
            is_known = zone_name in _zone_names()
            return replace(self, timezone=zone_name)._seconds(text[: named.start()]) if is_known else np.nan
        if (compact := _COMPACT.fullmatch(text)) and self._is_date(compact):
            text = f"{compact['day']}T{compact['clock'] or '':0<6}.{compact['fraction'] or 0}{compact['zone'] or ''}"
        elif self.epoch_unit == DIGITS and text.isdigit():
            return np.nan
        if parts := _PARTS.fullmatch(text):
            text = "{}-{}-{} {}:{:0>2}:{:0>2}".format(*parts.groups("0"))
        if text[4:5] == "-" or text[8:9] == "T":
            try:
                return self._located(datetime.fromisoformat(text))
            except ValueError:
                pass
        if match := _DATE.fullmatch(text):
            return self._on_day(self._day(match), match["clock"])
        if ":" in text[:3] and _CLOCK.fullmatch(text):
            return self._on_day(_EPOCH.date(), text)
        if "_" in text:  # which Python would pass over in a number
            return self._with_month_name(text.replace("_", " "))
        try:
            return float(self.numbers(np.array(parse_number(text, "."))))
        except ValueError:
            return self._with_month_name(text)

    def is_local(self, value: object) -> bool:
        """Whether it leaves its zone to ``timezone``."""
        try:
            return replace(self, timezone="Etc/GMT+1").parse(value) != replace(self, timezone="UTC").parse(value)
        except ValueError:
            return False

    def _in_named_zone(self, text: str, name: str) -> float:
        """Abbreviations such as CST name several zones, so ``timezone`` must know this one."""
        if ABBREVIATION.search(text):
            return np.nan
        seconds = replace(self, timezone="UTC")._seconds(text)
        if np.isnan(seconds) or not self.is_local(text):
            return seconds
        offset = offset_of(name, _EPOCH + timedelta(seconds=seconds), self.timezone)
        if offset is None:
            example = likeliest_zone(name) or "Europe/Paris"
            raise AmbiguousValue(f'{name} may name several zones: set records.timezone to yours, such as "{example}"')
        return seconds - offset

    def _is_date(self, compact: re.Match[str]) -> bool:
        """Bare digits may be a count too. The long ones would be of 1976 or 2611, and for others see digits.py."""
        if self.epoch_unit == DIGITS or not compact[0].isdigit():
            return True
        return len(compact[0]) == 14 or (len(compact[0]) in (12, 17) and not self.epoch_unit)

    def _day(self, match: re.Match[str]) -> date:
        order = _evident_order(match) or self.date_order
        if len(match["first"]) < 4 and self.date_order:
            order = self.date_order
        first, middle, last = map(int, match.group("first", "middle", "last"))
        if order is None and first != middle:
            raise AmbiguousValue(
                f"{match[0]!r} may have the day or the month first: "
                'set records.date_order to "day_first" or "month_first"'
            )
        orders = {"year_first": (first, middle, last), "month_first": (last, first, middle)}
        year, month, day = orders.get(order or "", (last, middle, first))
        if year < 100:
            year += 2000 if year < 70 else 1900
        try:
            return date(year, month, day)
        except ValueError:
            raise ValueError(f"{match[0][:40]!r} is not a date when read as {order}") from None

    def _on_day(self, day: date, clock: str) -> float:
        match = _CLOCK.fullmatch(clock)
        if not match:
            return np.nan
        hour, minute, second = (int(part or 0) for part in match.group("hour", "minute", "second"))
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"].lower() == "p")
        if (hour, minute, second) > (24, 0, 0) or minute > 59 or second > 60:
            return np.nan
        zone = UTC if match["utc"] or match["sign"] else None
        moment = datetime.combine(day, time(), zone) + timedelta(hours=hour, minutes=minute, seconds=second)
        offset = 3600 * int(match["offset_hours"] or 0) + 60 * int(match["offset_minutes"] or 0)
        if match["sign"] == "-":
            offset = -offset
        fraction = float((match["fraction"] or "0").replace(",", "."))
        return self._located(moment) - offset + fraction

    def _with_month_name(self, text: str) -> float:
        from dateutil import parser

        def only_utc(name: str | None, offset: int | None) -> int | None:
            if name and offset is None:
                raise ValueError(name)  # abbreviations such as CST name several zones
            return offset

        # dateutil takes GMT+2 as POSIX does, for two hours behind. Browsers add the zone's name in brackets.
        text = re.sub(r"(?:GMT|UTC) ?(?=[+-]\d)", " ", text[:_LONGEST_TEXT].partition(" (")[0])
        if len(text) > 60 or not re.search(r"[A-Za-z]{3}", text):
            return np.nan
        try:
            # A part that the text leaves out would be taken from the default, so two defaults must agree.
            first, second = (
                parser.parse(text, default=default, dayfirst=True, tzinfos=only_utc)
                for default in (datetime(2000, 1, 1), datetime(2004, 3, 2))
            )
            return self._located(first) if first == second else np.nan
        except (ValueError, ArithmeticError):
            return np.nan

    def _located(self, moment: datetime) -> float:
        return (moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(self.timezone))).timestamp()


def _evident_order(match: re.Match[str]) -> str | None:
    if len(match["first"]) == 4:
        return "year_first"
    if int(match["middle"]) > 12:
        return "month_first"
    return "day_first" if int(match["first"]) > 12 or match["mark"] == "." else None


def zone_abbreviation(value: object) -> str | None:
    match = ABBREVIATION.search(value[:_LONGEST_TEXT]) if isinstance(value, str) else None
    return match and match[1]


def infer_date_order(values: Iterable[object]) -> str | None:
    """The order shown by the first date that has only one reading."""
    matches = (_DATE.fullmatch(value.strip()) for value in values if isinstance(value, str))
    orders = (_evident_order(match) for match in matches if match)
    return next(filter(None, orders), None)


def look_like_spreadsheet_days(values: Iterable[object]) -> bool:
    """Day numbers of this era whose fractions are too long for a logger's count of seconds."""
    texts = list(filter(None, (str(value).strip() for value in values)))
    in_era = all(re.fullmatch(r"[3-5]\d{4}([.,]\d+)?", text) for text in texts)
    return in_era and any(10 < len(text) < 19 and not re.search("0000|9999", text[6:]) for text in texts)


def seconds_of(moments: np.ndarray) -> np.ndarray:
    """From datetime64 in UTC. NaN where that is no date."""
    seconds = (moments - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return np.where((seconds > _EARLIEST) & (seconds < _LATEST), seconds, np.nan)


def iso(seconds: float) -> str | None:
    """None for a time that no calendar has, such as an infinite one."""
    moment = on_calendar(seconds)
    return moment.isoformat().replace("+00:00", "Z") if moment else None


def iso_array(seconds: np.ndarray) -> np.ndarray:
    moments = np.rint(seconds * 1e6).astype("datetime64[us]")
    whole = np.datetime_as_string(moments, "s", timezone="UTC")
    if not (seconds % 1).any():
        return whole
    fractional = np.datetime_as_string(moments, "us", timezone="UTC")
    return np.where(seconds % 1 == 0, whole, fractional)
