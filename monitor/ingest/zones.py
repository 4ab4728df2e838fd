"""The abbreviations of time zones, such as CEST. Many name several zones, so records.timezone must tell which."""

import re
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

ABBREVIATION = re.compile(r"(?<=\d[ (]|M[ (])\(?(?!GMT|OCT|SEPT|SAT)([A-Z]{2,4}T|MSK|MES?Z|WIB|WITA)\b\)?")

_COMMON_ZONES = [
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "Europe/Lisbon",
    "Europe/Moscow",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "America/Anchorage",
    "America/Halifax",
    "Asia/Kolkata",
    "Asia/Tokyo",
    "Asia/Seoul",
    "Australia/Sydney",
    "Australia/Adelaide",
    "Australia/Perth",
    "Pacific/Auckland",
    "Africa/Johannesburg",
]
_GERMAN = {"MEZ": "CET", "MESZ": "CEST"}
# The tz database has had numbers in place of these since 2017, but loggers go on writing them. A zone, and the hours.
_FORMER = {
    "BRT": ("America/Sao_Paulo", -3),
    "BRST": ("America/Sao_Paulo", -2),
    "ART": ("America/Argentina/Buenos_Aires", -3),
    "UYT": ("America/Montevideo", -3),
    "CLT": ("America/Santiago", -4),
    "CLST": ("America/Santiago", -3),
    "BOT": ("America/La_Paz", -4),
    "VET": ("America/Caracas", -4),
    "COT": ("America/Bogota", -5),
    "ECT": ("America/Guayaquil", -5),
    "PET": ("America/Lima", -5),
    "TRT": ("Europe/Istanbul", 3),
    "IRST": ("Asia/Tehran", 3.5),
    "GST": ("Asia/Dubai", 4),
    "AZT": ("Asia/Baku", 4),
    "UZT": ("Asia/Tashkent", 5),
    "NPT": ("Asia/Kathmandu", 5.75),
    "ICT": ("Asia/Bangkok", 7),
    "MYT": ("Asia/Kuala_Lumpur", 8),
    "SGT": ("Asia/Singapore", 8),
    "PHT": ("Asia/Manila", 8),
}


def offset_of(abbreviation: str, shown: datetime, zone: str) -> float | None:
    """The seconds ahead of UTC, if ``zone`` has such a time within a year of what its clock has ``shown``."""
    shown = shown.replace(tzinfo=ZoneInfo(zone))
    former = timedelta(hours=_FORMER[abbreviation][1]) if abbreviation in _FORMER else None
    # Some loggers keep to winter time, so the other seasons count too.
    for moment in (shown, shown.replace(fold=1), *(shown + timedelta(days=days) for days in (91, 182, 273))):
        offset = moment.utcoffset() or timedelta()
        if moment.tzname() == _GERMAN.get(abbreviation, abbreviation) or offset == former:
            return offset.total_seconds()
    return None


def likeliest_zone(abbreviation: str) -> str | None:
    if abbreviation in _FORMER:
        return _FORMER[abbreviation][0]
    return next(
        (zone for zone in _COMMON_ZONES if offset_of(abbreviation, datetime(2024, 1, 1), zone) is not None), None
    )
