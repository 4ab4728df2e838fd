"""All that has been found about one unit."""

from dataclasses import dataclass, field

from monitor.detect.verdicts import Change
from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.kept import Look
from monitor.diagnose.suspects import Finding
from monitor.state import DocumentSchema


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
