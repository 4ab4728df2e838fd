"""What the monitor concludes about one unit, and how that is put in a sentence and in JSON."""

from dataclasses import dataclass, field
from typing import Any, Literal

from monitor.failures import guarded
from monitor.ingest.times import iso
from monitor.text import listed, rounded, when

Fault = Literal["offset", "gain", "noisy", "stuck", "outside"]

_SMALL = 0.05  # of a sensor's usual range
_NOTABLE = 0.5  # likewise: a movement that shows in a plot
_SPANS = (("a day", 86_400), ("an hour", 3600), ("a minute", 60))
# A verdict's reason in a sentence, for one target and for several.
_VERBS = {
    "high": ("reads high", "read high"),
    "low": ("reads low", "read low"),
    "high, against its movement": ("has fallen less than expected", "have fallen less than expected"),
    "low, against its movement": ("has risen less than expected", "have risen less than expected"),
    "outside": ("runs in conditions that the history lacks", "run in conditions that the history lacks"),
    "noisy": ("is noisy", "are noisy"),
    "stuck": ("is stuck", "are stuck"),
}


def _detail() -> Any:
    return field(default=None, compare=False)


@dataclass(frozen=True)
class Suspect:
    """A field whose being wrong would explain a unit's verdicts."""

    field: str
    fault: Fault
    offset: float | None = None  # the error in the field's own units; None for a fault that has none
    gain: float | None = None  # for a "gain" fault, the relative error: 0.05 reads 5% too high

    rate: float | None = None  # by which a growing offset changes in a second; the offset is then the present one
    # The rest is only for the sentence.
    quiet: bool = False  # for "stuck": it still changes, but far less than it should
    value: float | None = _detail()  # at which it is stuck
    beyond: float | None = _detail()  # for "outside": how far, with a sign
    mode: str | None = _detail()  # for "outside": the text that the history lacks
    usual_range: float | None = _detail()  # how far the unit's readings usually vary

    def describe(self, measure: str = "") -> str:
        """What is wrong with it, as in "reads about 15 too high". ``measure`` is its unit of measure."""
        if self.fault == "noisy":
            return "is noisier than it should be"
        if self.quiet:
            return "varies far less than it should"
        if self.fault == "stuck":
            return "is stuck" if self.value is None else f"is stuck at {self.value:.6g} {measure}".rstrip()
        if self.mode:
            return f"is {self.mode}, which the history never had"
        if self.beyond:
            how_far = f"{_amount(self.beyond, measure)} {_side(self.beyond, 'above', 'below')}"
            return f"reads outside its usual range, about {how_far} it"
        if self.fault == "outside":
            return "reads far outside its usual range"
        if self.offset is None:  # carried over from format 1, which stored no sizes
            return "seems to read wrong"
        size = _amount(self.offset, measure)
        if self.gain is not None:
            size += f" ({rounded(abs(100 * self.gain))}%)"
        error = f"about {size} too {_side(self.offset, 'high', 'low')}"
        if not self.rate:
            return f"reads {error}"
        span, seconds = next((own for own in _SPANS if abs(self.rate * own[1]) < abs(self.offset)), _SPANS[-1])
        return f"now reads {error}, and that grows by about {_amount(self.rate * seconds, measure)} {span}"

    @property
    def is_small(self) -> bool:
        return bool(self.offset and self.usual_range and abs(self.offset) < _SMALL * self.usual_range)


@dataclass(frozen=True)
class Movement:
    """How far a reading has moved from the unit's own level, whatever it should have read."""

    field: str
    change: float
    widths: float  # the size of the change, in the field's usual ranges

    @property
    def plain(self) -> bool:
        """No ordinary work takes a reading so far."""
        return self.widths > 1


@dataclass(frozen=True)
class Comparison:
    """Some recent records of the first suspect, for a plot. The lists have one length, and are in time order."""

    field: str
    time: list[float]
    read: list[float]
    expected: list[float]  # what it should have read, going by the unit's other fields


@dataclass(frozen=True)
class Diagnosis:
    """One explanation for all of a unit's verdicts. It is open until they close, or a new fault supersedes it.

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
    movements: list[Movement] = field(default_factory=list)  # of the targets, the suspect, and all that are plain
    number: int = 1  # it rises with each diagnosis that supersedes an open one
    episode: int = 1  # it rises each time that the same fault comes back
    first_since: float | None = None  # of the first episode, if this is a later one
    measures: dict[str, str] = field(default_factory=dict)  # the units of measure of the fields that it names

    @property
    def first_suspect(self) -> str | None:
        return self.suspects[0].field if self.suspects else None

    @property
    def finding(self) -> str:
        """What is wrong, without the time and the other suspects."""
        if not self.suspects:
            return f"No single sensor explains this: {self._what_moved()}"
        first = self.suspects[0]
        return f"{first.field} {first.describe(self.measures.get(first.field, ''))}"

    @property
    @guarded("sentence", lambda diagnosis: f"Something is wrong with {listed(diagnosis.targets)}")
    def summary(self) -> str:
        """One plain sentence, without a full stop."""
        sentence = f"{self.finding}, since {when(self.since)}"
        if self.first_since is not None:
            again = "" if self.episode == 2 else f" {self.episode - 1} times"
            sentence += f"; it first began at {when(self.first_since)}, and has come back{again}"
        if self.suspects and (first := self.suspects[0]).is_small:
            usual = _amount(first.usual_range or 0, self.measures.get(first.field, ""))
            sentence += f"; that is small beside its usual range of {usual}"
        if others := [suspect.field for suspect in self.suspects[1:]]:
            sentence += f"; a fault in {listed(others, 'or')} would look much the same"
        if self.unexplained:
            sentence += f"; that does not explain {listed(self.unexplained, 'or')}"
        if self.unfamiliar:
            sentence += "; this rests on unfamiliar conditions, in which the model may be wrong"
        return sentence

    def _what_moved(self) -> str:
        """As in "a has fallen by about 40, and b and c read low"."""
        plain = {own.field: own.change for own in self.movements if own.plain}
        moves = [
            f"{name} has {_side(change, 'risen', 'fallen')} by about {_amount(change, self.measures.get(name, ''))}"
            for name, change in plain.items()
        ]
        changes = {own.field: own.change for own in self.movements if own.widths > _NOTABLE}
        alike: dict[tuple[str, str], list[str]] = {}
        for target in self.targets if len(plain) < 2 else ():  # beside several plain movements, residuals mean little
            reason = self.reasons.get(target, "")
            if target in changes and reason == _side(changes[target], "low", "high"):
                reason = f"{reason}, against its movement"
            if target not in plain:
                alike.setdefault(_VERBS.get(reason, ("moved", "moved")), []).append(target)
        clauses = [f"{listed(targets)} {one if len(targets) == 1 else many}" for (one, many), targets in alike.items()]
        return ", and ".join(filter(None, [listed(moves), *clauses]))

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
                {
                    "field": suspect.field,
                    "offset": suspect.offset,
                    "fault": suspect.fault,
                    "gain": suspect.gain,
                    "rate_per_hour": suspect.rate and 3600 * suspect.rate,
                }
                for suspect in self.suspects
            ],
            "movements": [{"field": own.field, "change": own.change} for own in self.movements],
            "first_since": None if self.first_since is None else iso(self.first_since),
            "cause": self.cause,
            "summary": self.summary,
        }


def _amount(size: float, measure: str) -> str:
    return f"{rounded(abs(size))} {measure}".rstrip()


def _side(size: float, positive: str, negative: str) -> str:
    return positive if size > 0 else negative
