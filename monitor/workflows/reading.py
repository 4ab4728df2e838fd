"""What every workflow begins with: the files, and the times that a user gives."""

import logging
from collections.abc import Sequence
from pathlib import Path

from joblib import cpu_count

from monitor.errors import InputError
from monitor.ingest.files.timeline import Timeline, read_files
from monitor.ingest.times import TimeParser
from monitor.maintenance import Log
from monitor.settings import Settings
from monitor.workflows.progress import Stages

log = logging.getLogger(__name__)

_MOST_PROCESSES = 8


def processes() -> int:
    return min(int(cpu_count()), _MOST_PROCESSES)


def time_option(settings: Settings, option: str, value: object) -> float | None:
    """It is written as in the records, or is a datetime."""
    if value is None or value == "":
        return None
    records = settings.records
    try:
        return TimeParser(records.timezone, records.date_order, records.epoch_unit).parse(value)
    except ValueError as error:
        raise InputError(f"{option}: {error}.") from None


def read(settings: Settings, paths: Sequence[Path], progress: Stages, maintenance: Log | None = None) -> Timeline:
    """Also warns of the entries in the ``maintenance`` log that fit no unit of the files."""
    timeline = read_files(settings, paths, processes(), progress.begin("Reading"))
    for sentence in maintenance.warnings(timeline.units) if maintenance else ():
        log.warning("%s", sentence)
    return timeline
