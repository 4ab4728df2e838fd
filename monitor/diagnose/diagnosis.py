"""What the monitor concludes about one unit, and how that is put in a sentence and in JSON."""

from dataclasses import dataclass, field
from typing import Any, Literal

from monitor.ingest.times import iso
from monitor.text import rounded, when

Fault = Literal["offset", "gain", "noisy", "stuck", "outside"]

_MOST_NAMED = 4  # targets in one sentence; the rest are counted
# A verdict's reason in a sentence, for one target and for several.
_MOVEMENTS = {
    "high": ("reads high", "read high"),
    "low": ("reads low", "read low"),
    "noisy": ("is noisy", "are noisy"),
    "stuck": ("is stuck", "are stuck"),
}


@dataclass(frozen=True)
class Suspect:
    """A field whose being wrong would explain a unit's verdicts."""

    field: str
    fault: Fault
    offset: float | None = None  # the mean error in the field's own units; None for a fault that has none
    gain: float | None = None  # for a "gain" fault, the relative error: 0.05 reads 5% too high

    def describe(self) -> str:
        """What is wrong with it, as in "reads about 15 too high"."""
        if self.fault == "noisy":
            return "is noisier than it should be"
        if self.fault == "stuck":
            return "is stuck"
        if self.fault == "outside":
            return "reads far outside its usual range"
        if self.offset is None:  # carried over from format 1, which stored no sizes
            return "seems to read wrong"
        size = rounded(abs(self.offset))
        if self.gain is not None:
            size += f" ({rounded(abs(100 * self.gain))}%)"
        direction = "high" if self.offset > 0 else "low"
        return f"reads about {size} too {direction}"


@dataclass(frozen=True)
class Comparison:
    """Some recent records of the first suspect, for a plot. The lists have one length, and are in time order."""

    field: str
    time: list[float]
    read: list[float]
    expected: list[float]  # what it should have read, going by the unit's other fields


@dataclass(frozen=True)
class Diagnosis:
    """One explanation for all of a unit's verdicts. It is open for as long as any of them is.

    Times are seconds since 1970, on the records' clock.
    """

    unit: str
    group: str
    opened: float  # when the first verdict opened
    since: float  # when the fault seems to have begun
    targets: list[str]  # those that have had a verdict
    basis: str  # "own" if the unit has changed from its own past, else "fleet"
    suspects: list[Suspect]  # the likeliest, then any that fit about as well; none if no single sensor explains it
    comparison: Comparison | None = None
    unexplained: list[str] = field(default_factory=list)  # open targets that the first suspect does not account for
    reasons: dict[str, str] = field(default_factory=dict)  # of each target's latest verdict
    closed: float | None = None
    cause: str | None = None  # of closing, as for a verdict
    unfamiliar: bool = False  # it rests mostly on conditions that the history hardly has

    @property
    def first_suspect(self) -> str | None:
        return self.suspects[0].field if self.suspects else None

    @property
    def finding(self) -> str:
        """What is wrong, without the time and the other suspects."""
        if not self.suspects:
            return f"No single sensor explains this: {self._movements()}"
        first = self.suspects[0]
        return f"{first.field} {first.describe()}"

    @property
    def summary(self) -> str:
        """One plain sentence, without a full stop."""
        sentence = f"{self.finding}, since {when(self.since)}"
        if others := [suspect.field for suspect in self.suspects[1:]]:
            sentence += f"; a fault in {_listed(others, 'or')} would look much the same"
        if self.unexplained:
            sentence += f"; that does not explain {_listed(self.unexplained, 'or')}"
        if self.unfamiliar:
            sentence += "; this rests on unfamiliar conditions, in which the model may be wrong"
        return sentence

    def _movements(self) -> str:
        """As in "a and b read low, and c is noisy"."""
        alike: dict[tuple[str, str], list[str]] = {}
        for target in self.targets:
            verbs = _MOVEMENTS.get(self.reasons.get(target, ""), ("moved", "moved"))
            alike.setdefault(verbs, []).append(target)
        clauses = [
            f"{_listed(targets, 'and')} {singular if len(targets) == 1 else plural}"
            for (singular, plural), targets in alike.items()
        ]
        return ", and ".join(clauses)

    def as_json(self) -> dict[str, Any]:
        """An entry of /api/diagnoses, and of the list ``diagnoses`` in --json."""
        return {
            "unit": self.unit,
            "group": self.group or None,
            "opened": iso(self.opened),
            "since": iso(self.since),
            "closed": None if self.closed is None else iso(self.closed),
            "targets": self.targets,
            "basis": self.basis,
            "suspects": [
                {"field": suspect.field, "offset": suspect.offset, "fault": suspect.fault, "gain": suspect.gain}
                for suspect in self.suspects
            ],
            "summary": self.summary,
        }


def _listed(names: list[str], conjunction: str) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} more"]
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} {conjunction} {names[-1]}"
