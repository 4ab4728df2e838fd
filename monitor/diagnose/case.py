"""All that has been found about one unit."""

from dataclasses import dataclass, field

from monitor.detect.verdicts import Change
from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.kept import Look
from monitor.state import DocumentSchema


@dataclass(frozen=True)
class Finding:
    """A verdict as of its last change, with its suspects."""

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
    explained: bool = False  # it came well after its diagnosis opened, and has been found to be the same fault
    superseded: float | None = None  # when its diagnosis opened, if a later fault has taken that one's place


@dataclass(frozen=True)
class Case:
    verdicts: list[Finding] = field(default_factory=list)  # the open ones, the oldest first
    diagnosis: Diagnosis | None = None  # open for as long as any verdict is
    past: list[Diagnosis] = field(default_factory=list)  # the oldest first
    past_verdicts: list[Finding] = field(default_factory=list)

    @property
    def current(self) -> list[Finding]:
        """The open verdicts that the diagnosis is about."""
        return [own for own in self.verdicts if own.superseded is None]

    def finding(self, target: str, basis: str) -> Finding | None:
        return next((own for own in self.verdicts if (own.target, own.basis) == (target, basis)), None)


Findings = dict[tuple[str, str], Case]  # by group and unit
News = Look | Change  # a bare Change closes a verdict between records, as a repair does

CASE = DocumentSchema(name="case", type=Case)
