"""What the monitor concludes about one cause, and its JSON. sentences.py puts it in words.

A diagnosis of a group's fleet as a whole is an *incident*. It has FLEET_UNIT in place of a unit's name.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from hashlib import blake2b
from math import inf
from typing import Any, Literal, NamedTuple

from monitor.ingest.times import iso

Fault = Literal["offset", "gain", "noisy", "stuck", "outside"]
Severity = Literal["notice", "warning", "critical"]
Status = Literal["open", "acknowledged", "dismissed"]

STATUSES: tuple[Status, ...] = ("open", "acknowledged", "dismissed")
SEVERITIES: tuple[Severity, ...] = ("notice", "warning", "critical")
FLEET_UNIT = ""  # no unit can have this name


def _detail(default: object = None) -> Any:
    return field(default=default, compare=False)


@dataclass(frozen=True)
class Suspect:
    """A field whose being wrong would explain some verdicts."""

    field: str
    fault: Fault
    offset: float | None = None  # the error in the field's own units; None for a fault that has none
    gain: float | None = None  # for a "gain" fault, the relative error: 0.05 reads 5% too high
    rate: float | None = None  # by which a growing offset changes in a second; the offset is then the present one
    quiet: bool = False  # for "stuck": it still changes, but far less than it should

    expected: float | None = _detail()  # what it should read
    value: float | None = _detail()  # at which it is stuck
    beyond: float | None = _detail()  # for "outside": how far, with a sign
    mode: str | None = _detail()  # for "outside": the text that the history lacks
    scatter: float | None = _detail()  # for "noisy": how far it swings
    in_spikes: bool = _detail(False)  # the offset is then that of a typical spike
    shared: bool = _detail(False)  # all units read this one sensor
    tolerance: float | None = _detail()  # the default one, if it has one apart from its verdicts'
    # Between searches, its size follows the verdict on this target: it is ``per_error`` times that one's.
    witness: str | None = _detail()
    per_error: float = _detail(1.0)

    @property
    def is_dead(self) -> bool:
        """It reads next to nothing."""
        return self.value == 0 or (self.gain or 0) < -0.75

    @property
    def is_useless(self) -> bool:
        """No correction makes it a sound input again, so whatever rests on it may be off in any way."""
        return not self.offset or self.shared or (self.gain or 0) < -0.5


@dataclass(frozen=True)
class Movement:
    """How far a reading has moved from the unit's own level, whatever it should have read."""

    field: str
    change: float
    widths: float  # the size of the change, in the field's usual ranges
    level: float | None = None  # that it has come to

    @property
    def plain(self) -> bool:
        """No ordinary work takes a reading so far."""
        return self.widths > 1


@dataclass(frozen=True)
class Comparison:
    """The subject's readings in its latest search, for a plot. The lists have one length, and are in time order."""

    field: str
    time: list[float]
    read: list[float]
    expected: list[float]  # what it should have read, going by the unit's other fields


@dataclass(frozen=True)
class Crossing:
    """When a field passes the user's limit."""

    field: str
    limit: float
    time: float  # the likeliest, or when it was seen beyond the limit
    earliest: float | None = None  # this and the next are None once it has passed
    latest: float | None = None


class Alert(NamedTuple):
    """One time that a diagnosis has notified, with its sentence as it stood then."""

    time: float
    severity: Severity
    summary: str


@dataclass(frozen=True)
class Diagnosis:
    """One cause, with the verdicts that it explains. It is open until they have all closed.

    Times are seconds since 1970, on the records' clock.
    """

    unit: str
    group: str
    opened: float  # when its first verdict did
    since: float  # when the fault seems to have begun; never after ``opened``
    targets: list[str]  # those that have had a verdict
    basis: str  # "own" if the unit has changed from its own past, else "fleet"
    suspects: list[Suspect]  # the likeliest, then any that fit about as well; none if no single sensor explains it
    id: str = ""
    worst: Suspect | None = None  # without suspects: the target that is farthest off
    comparison: Comparison | None = None
    closed: float | None = None
    cause: str | None = None  # of closing, as for a verdict
    unfamiliar: bool = False  # it rests mostly on conditions that the history hardly has
    movements: list[Movement] = field(default_factory=list)  # of the targets, the suspect, and all that are plain
    number: int = 1  # see Case.number
    episode: int = 1  # it rises each time that the fault comes back
    measures: dict[str, str] = field(default_factory=dict)  # the units of measure of the fields that it names
    searched: float | None = None  # when its suspects were last searched for
    tolerances: float = 0.0  # the largest that it has been at a search, as in Verdict
    with_fleet: bool = False  # the unit has only moved as the others have
    units: list[str] = field(default_factory=list)  # of an incident
    # The rest is set in alerts/.
    severity: Severity = "notice"
    excess: float = 0.0  # its size over its tolerance
    tolerance: float | None = None  # the subject's default one, in its units
    crossing: Crossing | None = None
    graded_under: str = ""  # a digest of the settings behind those
    status: Status = "open"  # this and the next two are as in answers.py
    note: str = ""
    answered_at: float | None = None
    alerts: list[Alert] = field(default_factory=list)  # the latest

    @property
    def is_incident(self) -> bool:
        return self.unit == FLEET_UNIT

    @property
    def first_suspect(self) -> str | None:
        return self.suspects[0].field if self.suspects else None

    @property
    def subject(self) -> Suspect | None:
        """What its sentence is about."""
        return self.suspects[0] if self.suspects else self.worst

    @property
    def field_name(self) -> str:
        return self.subject.field if self.subject else self.targets[0]

    @property
    def leading_target(self) -> str:
        """The one that shows it best."""
        if self.field_name in self.targets:
            return self.field_name
        return (self.subject and self.subject.witness) or self.targets[0]

    @property
    def summary(self) -> str:
        """One plain sentence, without a full stop."""
        from monitor.diagnose.sentences import summary  # which needs the classes above

        return summary(self)

    @property
    def urgency(self) -> tuple[int, float]:
        return SEVERITIES.index(self.severity), self.excess

    def part_of(self, incidents: Iterable["Diagnosis"]) -> str | None:
        """The id of the incident that explains it, if one does."""
        return next((incident.id for incident in incidents if self.meets(incident)), None) if self.with_fleet else None

    def meets(self, incident: "Diagnosis") -> bool:
        """Whether that concerns one of its targets, in some of its time."""
        overlaps = incident.since <= (self.closed or inf) and self.opened <= (incident.closed or inf)
        return overlaps and incident.group == self.group and bool(set(incident.targets) & set(self.targets))

    def as_json(self, incidents: Iterable["Diagnosis"] = ()) -> dict[str, Any]:
        """An entry of the list ``diagnoses`` or ``incidents``, in --json and in the API."""
        entry = {
            "id": self.id,
            "group": self.group or None,
            "opened": iso(self.opened),
            "since": iso(self.since),
            "closed": None if self.closed is None else iso(self.closed),
            "field": self.field_name,
            "severity": self.severity,
            "status": self.status,
            "note": self.note or None,
            "size_over_tolerance": round(self.excess, 2),
            "reaches_limit": iso(self.crossing.time) if self.crossing else None,
            "targets": self.targets,
            "suspects": [
                {
                    "field": suspect.field,
                    "offset": suspect.offset,
                    "fault": suspect.fault,
                    "gain": suspect.gain,
                    "rate_per_hour": suspect.rate and 3600 * suspect.rate,
                }
                for suspect in self.suspects
            ],
            "cause": self.cause,
            "summary": self.summary,
        }
        if self.is_incident:
            return entry | {"units": self.units}
        return (
            {"unit": self.unit}
            | entry
            | {
                "basis": self.basis,
                "incident": self.part_of(incidents),
                "movements": [{"field": movement.field, "change": movement.change} for movement in self.movements],
                "unfamiliar": self.unfamiliar,
                "first_since": iso(self.since) if self.episode > 1 else None,
            }
        )


def new_id(group: str, unit: str, opened: float, target: str, basis: str) -> str:
    """From the first verdict, so that a replay gives the same one."""
    return blake2b(repr((group, unit, float(opened), target, basis)).encode(), digest_size=6).hexdigest()


def worst_first(diagnoses: Iterable[Diagnosis]) -> list[Diagnosis]:
    """The one order of every output: by severity, and then by size over tolerance."""
    by_name = sorted(diagnoses, key=lambda diagnosis: (diagnosis.unit, diagnosis.opened))
    return sorted(by_name, key=lambda diagnosis: diagnosis.urgency, reverse=True)
