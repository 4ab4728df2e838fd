"""The `report` command."""

import re
from pathlib import Path

from monitor.commands.daemons import Daemon
from monitor.errors import InputError
from monitor.ingest.files.maintenance_log import configured_log
from monitor.report.content import Fleet
from monitor.report.period_summary import summary_of
from monitor.report.reports import period_report
from monitor.state import ROSTER
from monitor.text import DAY, counted, when
from monitor.workflows.outputs import output_file
from monitor.workflows.reading import time_option

_USUAL_DAYS = 30
_DATE_ALONE = re.compile(r"\s*\d{1,4}([-./])\w{1,9}\1\d{1,4}\s*")


def write_report(daemon: Daemon, start_text: str | None, end_text: str | None, path: Path) -> None:
    settings = daemon.settings
    start = time_option(settings, "--from", start_text)
    end = time_option(settings, "--to", end_text)
    if end is not None and _DATE_ALONE.fullmatch(end_text or ""):
        end += DAY
    with output_file(path, list(filter(None, [settings.maintenance.file]))) as file:
        controls = daemon.controls()
        log = configured_log(settings).plus(controls.log.entries)
        fleet = Fleet(
            settings,
            daemon.views(),
            [],
            "the whole fleet",
            log=log,
            incidents=controls.incidents,
            answers=controls.answers,
        )
        if end is None:
            rosters = (snapshot.rows(ROSTER) for view in fleet.views for snapshot in view.snapshots)
            end = max((float(roster["last_time"].max(initial=0)) for roster in rosters), default=0.0) + 1
        if start is None:
            start = max(end - _USUAL_DAYS * DAY, 0.0)
        if start >= end:
            raise InputError(f"--from is later than {when(end)}, the end of the range.")
        summary = summary_of(fleet, start, end)
        file.write(period_report(fleet, summary))
    alerts = counted(summary.total.alerts, "alert")
    print(f"Wrote {path}: {alerts} from {when(start)} to {when(end)}. Still open: {len(summary.still_open):,}.")
