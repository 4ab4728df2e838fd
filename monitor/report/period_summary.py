"""What `monitor report` tells a manager: the alerts of some time, and what has become of them by now."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from monitor.alerts.desk import MOST_PAST_ALERTS
from monitor.diagnose.diagnosis import Alert, Diagnosis
from monitor.report.content import Fleet

OUTCOMES = ("unanswered", "acknowledged", "dismissed", "repaired", "accepted", "ended")


@dataclass(frozen=True)
class Tally:
    """Of one unit, one field, or all."""

    name: str
    alerts: int
    critical: int  # of those
    outcomes: Counter[str]  # of their causes


@dataclass(frozen=True)
class Summary:
    start: float
    end: float
    causes: list[Diagnosis]  # that alerted in that time, in the order of that
    total: Tally
    by_unit: list[Tally]  # those with the most alerts first
    by_field: list[Tally]
    still_open: list[Diagnosis]  # whenever they alerted, the worst first
    incomplete: list[str]  # the units of which the daemon may have forgotten some


def outcome(diagnosis: Diagnosis) -> str:
    """One of OUTCOMES."""
    if diagnosis.cause in ("repaired", "accepted"):
        return diagnosis.cause
    if diagnosis.closed is not None and diagnosis.status != "dismissed":
        return "ended"
    return "unanswered" if diagnosis.status == "open" else diagnosis.status


def summary_of(fleet: Fleet, start: float, end: float) -> Summary:
    """From ``start`` on and before ``end``, by the records' clock."""

    def alerts_of(diagnosis: Diagnosis) -> list[Alert]:
        return [alert for alert in diagnosis.alerts if start <= alert.time < end]

    def tally(name: str, causes: list[Diagnosis]) -> Tally:
        severities = [alert.severity for cause in causes for alert in alerts_of(cause)]
        return Tally(name, len(severities), severities.count("critical"), Counter(map(outcome, causes)))

    def tallies(name_of: Callable[[Diagnosis], str]) -> list[Tally]:
        together = defaultdict(list)
        for cause in causes:
            together[name_of(cause)].append(cause)
        return sorted((tally(*pair) for pair in together.items()), key=lambda one: (-one.alerts, one.name))

    causes = sorted(filter(alerts_of, fleet.by_id.values()), key=alerts_of)
    return Summary(
        start=start,
        end=end,
        causes=causes,
        total=tally("", causes),
        by_unit=tallies(_owner),
        by_field=tallies(lambda diagnosis: diagnosis.field_name),
        still_open=[diagnosis for diagnosis in fleet.diagnoses if diagnosis.severity != "notice"],
        incomplete=_incomplete(fleet, start),
    )


def _owner(diagnosis: Diagnosis) -> str:
    return diagnosis.unit or (f"The fleet of {diagnosis.group}" if diagnosis.group else "The fleet")


def _incomplete(fleet: Fleet, start: float) -> list[str]:
    """The daemon forgets what closed first, so nothing is missing if it still has one that closed before ``start``."""
    closings = defaultdict(list)
    for diagnosis in fleet.closed:
        if diagnosis.alerts and diagnosis.closed is not None:
            closings[_owner(diagnosis)].append(diagnosis.closed)
    return sorted(name for name, times in closings.items() if len(times) == MOST_PAST_ALERTS and min(times) >= start)
