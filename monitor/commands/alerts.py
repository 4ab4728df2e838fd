"""The `alerts` commands."""

import sys
import time

import msgspec

from monitor.alerts.answers import Answer, answered
from monitor.commands.daemons import Daemon
from monitor.commands.operate import tell
from monitor.diagnose.diagnosis import STATUSES, Diagnosis, Status, worst_first
from monitor.diagnose.sentences import with_unit
from monitor.errors import InputError, did_you_mean
from monitor.report import terminal

_EFFECTS = {
    "acknowledged": "Acknowledged. It notifies again only if its severity rises",
    "dismissed": "Dismissed. This field is quiet until its error has doubled",
    "open": "Open again",
}


def _known(daemon: Daemon) -> list[Diagnosis]:
    """Diagnoses and incidents, with the answers that the daemon has yet to take in."""
    controls = daemon.controls()
    found = [*controls.incidents, *(diagnosis for view in daemon.views() for diagnosis in view.diagnoses)]
    return [answered(diagnosis, controls.answers) for diagnosis in found]


def list_alerts(daemon: Daemon, everything: bool, as_json: bool) -> None:
    """What needs action comes first, and within that the worst."""
    known = _known(daemon)
    shown = [one for one in worst_first(known) if everything or (one.closed is None and one.severity != "notice")]
    shown.sort(key=lambda one: (one.closed is not None, one.severity == "notice", STATUSES.index(one.status)))
    if as_json:
        incidents = [one for one in known if one.is_incident]
        entries = [{"unit": None} | one.as_json(incidents) for one in shown]
        sys.stdout.buffer.write(msgspec.json.encode({"alerts": entries}) + b"\n")
    elif shown:
        rows = (
            [one.id, one.severity, "closed" if one.closed else one.status, with_unit(one), one.note] for one in shown
        )
        terminal.stdout().print(terminal.table(["Id", "Severity", "Status", "What", "Note"], rows))
    else:
        print("There are no diagnoses." if everything else "No alert is open. --all lists notices and closed ones too.")


def answer(daemon: Daemon, alert_id: str, status: Status, note: str) -> None:
    known = {diagnosis.id: diagnosis for diagnosis in _known(daemon)}
    diagnosis = known.get(alert_id.strip().lower())
    if diagnosis is None:
        hint = did_you_mean(alert_id, known) or " `monitor alerts list --all` has the ids."
        raise InputError(f"There is no diagnosis or incident {alert_id!r}.{hint}")
    confirmation = f"{_EFFECTS[status]}: {with_unit(diagnosis)}."
    tell(daemon, "answer", confirmation, answer=Answer.to(diagnosis, status, note, time.time()))
