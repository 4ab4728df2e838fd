"""All that has been found about one unit, or about one group's fleet as a whole."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from monitor.detect.verdicts import Change
from monitor.diagnose.course import POINT, Size, present_size
from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.kept import Look
from monitor.diagnose.wander import Wander
from monitor.state import DocumentSchema

_SIDES = {"high": 1, "low": -1, "noisy": 1}


@dataclass(frozen=True)
class Verdict:
    """A verdict as of its last change, with its suspects and its course."""

    target: str
    basis: str
    reason: str
    since: float
    opened: float
    deviation: float
    frozen: list[str] = field(default_factory=list)  # for "stuck"
    suspects: list[str] = field(default_factory=list)  # among the target's own fields
    closed: float | None = None
    unfamiliar: bool = False  # as in Change
    diagnosis: str = ""  # the id of the one that it belongs to; empty until that is decided
    later_onset: float | None = None  # of another fault, which has since shown in the same verdict
    course: np.ndarray = field(default_factory=lambda: np.zeros(0, POINT), compare=False)
    wander: Wander | None = None  # None until a span has been measured

    @property
    def onset(self) -> float:
        return self.since if self.later_onset is None else self.later_onset

    @property
    def side(self) -> int:
        return _SIDES.get(self.reason, 0)

    @cached_property
    def size(self) -> Size:
        return present_size(self.course, self.side, self.wander) if self.wander else Size()

    @property
    def tolerances(self) -> float:
        """Its size over the default tolerance, by which verdicts of different targets compare."""
        return abs(self.size.error) / self.wander.tolerance if self.wander else 0.0

    @property
    def with_fleet(self) -> bool:
        """Whether the unit has lately only moved as the others have."""
        return bool(len(self.course) and self.course["with_fleet"][-3:].min() > 0.5)


@dataclass(frozen=True)
class Case:
    verdicts: list[Verdict] = field(default_factory=list)  # the open ones, the oldest first
    diagnoses: list[Diagnosis] = field(default_factory=list)  # likewise. Each has some of those verdicts.
    past: list[Diagnosis] = field(default_factory=list)  # the oldest first
    past_verdicts: list[Verdict] = field(default_factory=list)

    @property
    def number(self) -> int:
        """The highest since the unit last had no diagnosis. Rules of earlier releases notify when it changes."""
        first = min((diagnosis.opened for diagnosis in self.diagnoses), default=np.inf)
        meanwhile = [diagnosis for diagnosis in self.past if (diagnosis.closed or 0.0) > first]
        return max((diagnosis.number for diagnosis in (*self.diagnoses, *meanwhile)), default=0)

    def verdict(self, target: str, basis: str) -> Verdict | None:
        return next((verdict for verdict in self.verdicts if (verdict.target, verdict.basis) == (target, basis)), None)

    def diagnosis(self, diagnosis_id: str) -> Diagnosis:
        """It must be open."""
        return next(diagnosis for diagnosis in self.diagnoses if diagnosis.id == diagnosis_id)

    def has_alerted(self, verdict: Verdict) -> bool:
        """Whether its diagnosis is open, and more than a notice."""
        return any(other.id == verdict.diagnosis and other.severity != "notice" for other in self.diagnoses)

    def verdicts_of(self, diagnosis: Diagnosis) -> list[Verdict]:
        return [verdict for verdict in self.verdicts if verdict.diagnosis == diagnosis.id]

    def deviation_of(self, verdict: Verdict, measured: float) -> float:
        """One fault shows one size. So where a diagnosis has sized the verdict's own target, that stands."""
        subject = next((other.subject for other in self.diagnoses if other.id == verdict.diagnosis), None)
        if subject and subject.offset and subject.field == subject.witness == verdict.target:
            return subject.offset
        return measured

    def is_over(self, diagnosis: Diagnosis) -> bool:
        """Whether the verdict that showed its fault best has closed. The others mostly follow soon."""
        witness = diagnosis.subject and diagnosis.subject.witness
        return not any(witness in (None, verdict.target) for verdict in self.verdicts_of(diagnosis))

    def has_faded(self, diagnosis: Diagnosis) -> bool:
        """Whether a fault that has alerted is far smaller now. The latest records then say little about it."""
        verdicts = self.verdicts_of(diagnosis)
        is_smaller = all(verdict.tolerances < diagnosis.tolerances / 2 and not verdict.frozen for verdict in verdicts)
        subject = diagnosis.subject
        has_thawed = bool(subject and subject.value and all(verdict.reason != "stuck" for verdict in verdicts))
        return self.is_over(diagnosis) or ((is_smaller or has_thawed) and diagnosis.severity != "notice")

    def with_diagnosis(self, diagnosis: Diagnosis) -> "Case":
        """In place of the open one that has its id."""
        return replace(self, diagnoses=[diagnosis if other.id == diagnosis.id else other for other in self.diagnoses])


Cases = dict[tuple[str, str], Case]  # by group and unit
News = Look | Change  # a bare Change closes a verdict between records, as a repair does

CASE = DocumentSchema(name="case", type=Case, version=2)
