"""What people have said about a diagnosis or an incident, and for how long that keeps it quiet.

    acknowledged    it is known, and notifies again only if its severity rises
    dismissed       it is harmless, and that field of that unit is quiet until the error has doubled
    open            an earlier answer is taken back

An answer changes no verdict, so the unit stays out of training and its fault never becomes its normal.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from monitor.diagnose.diagnosis import SEVERITIES, Diagnosis, Severity, Status
from monitor.errors import InputError

LONGEST_NOTE = 1000


@dataclass(frozen=True)
class Answer:
    id: str  # of the diagnosis or incident
    status: Status
    note: str
    given_at: float  # by the wall clock
    # The rest is how the diagnosis stood then.
    group: str
    unit: str
    field: str
    severity: Severity
    offset: float | None
    excess: float

    @classmethod
    def to(cls, diagnosis: Diagnosis, status: Status, note: str, now: float) -> "Answer":
        if len(note) > LONGEST_NOTE:
            raise InputError(f"The note has {len(note):,} characters, and may have {LONGEST_NOTE:,}.")
        return cls(
            id=diagnosis.id,
            status=status,
            note=note.encode(errors="replace").decode(),  # a shell may pass bytes that are no text
            given_at=now,
            group=diagnosis.group,
            unit=diagnosis.unit,
            field=diagnosis.field_name,
            severity=diagnosis.severity,
            offset=_offset(diagnosis),
            excess=diagnosis.excess,
        )


Answers = Mapping[str, Answer]  # the latest for each id, the oldest first

NO_ANSWERS: Answers = {}


def answered(diagnosis: Diagnosis, answers: Answers) -> Diagnosis:
    """With the status and the note that hold for it now."""
    answer = answers.get(diagnosis.id)
    if answer is None and diagnosis.closed is None:
        answer = _dismissal_of_its_field(diagnosis, answers)
        if answer is None and diagnosis.answered_at is not None:  # that dismissal was taken back
            return replace(diagnosis, status="open", note="", answered_at=None)
    if answer is None:
        return diagnosis
    # Once it has outgrown an answer it stays open, or an error that hovers there would notify again and again.
    is_outgrown = (diagnosis.answered_at, diagnosis.status) == (answer.given_at, "open") or _outgrows(diagnosis, answer)
    status = "open" if is_outgrown else answer.status
    if (diagnosis.status, diagnosis.answered_at) == (status, answer.given_at):
        return diagnosis
    return replace(diagnosis, status=status, note=answer.note, answered_at=answer.given_at)


def _dismissal_of_its_field(diagnosis: Diagnosis, answers: Answers) -> Answer | None:
    place = diagnosis.group, diagnosis.unit, diagnosis.field_name
    same_field = [answer for answer in answers.values() if (answer.group, answer.unit, answer.field) == place]
    return same_field[-1] if same_field and same_field[-1].status == "dismissed" else None


def _outgrows(diagnosis: Diagnosis, answer: Answer) -> bool:
    if answer.status == "acknowledged":
        return SEVERITIES.index(diagnosis.severity) > SEVERITIES.index(answer.severity)
    offset = _offset(diagnosis)
    if offset and answer.offset and diagnosis.field_name == answer.field:
        return not 0 < offset / answer.offset < 2  # the other way is another fault
    return bool(offset) != bool(answer.offset) or diagnosis.excess > 2 * answer.excess


def _offset(diagnosis: Diagnosis) -> float | None:
    return diagnosis.subject.offset if diagnosis.subject else None
