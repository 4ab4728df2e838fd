"""What one round of `evaluate` leaves for the next, and what has changed between two."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from monitor.model import Model
from monitor.offline.evaluation import Evaluation, Sensitivity
from monitor.text import counted, listed


@dataclass(frozen=True)
class Round:
    digest: str  # of all that its models and verdicts rest on
    models: list[str]  # their digests
    sensitivity: Sensitivity
    alerts: dict[str, int]  # by unit and field, as in "T07: bearing"
    found: int

    @classmethod
    def of(cls, evaluation: Evaluation, digest: str, models: Sequence[Model]) -> "Round":
        causes = evaluation.assessment.causes
        alerts = Counter(f"{one.unit or 'the fleet'}: {one.field_name}" for one in causes for _ in one.alerts)
        digests = [model.provenance.digest for model in models]
        return cls(digest, digests, evaluation.sensitivity, dict(alerts), evaluation.assessment.found)


@dataclass(frozen=True)
class Changes:
    before: Round
    after: Round
    fitted: list[str]  # the targets

    @property
    def _more(self) -> list[str]:
        return list(Counter(self.after.alerts) - Counter(self.before.alerts))

    @property
    def _fewer(self) -> list[str]:
        return list(Counter(self.before.alerts) - Counter(self.after.alerts))

    def sentences(self) -> list[str]:
        before, after = (sum(one.alerts.values()) for one in (self.before, self.after))
        kept = len(self.after.models) - len(self.fitted)
        return [
            f"Alerts: {after:,}, from {before:,}. Entries found: {self.after.found:,}, from {self.before.found:,}.",
            *(
                f"{word} for {listed(names, most=8)}."
                for word, names in (("More", self._more), ("Fewer", self._fewer))
                if names
            ),
            f"Fitted anew: {listed(self.fitted, most=8) or 'nothing'}. From the cache: {counted(kept, 'model')}.",
        ]

    def as_json(self) -> dict[str, Any]:
        return {
            "fitted": self.fitted,
            "alerts_before": sum(self.before.alerts.values()),
            "found_before": self.before.found,
            "more_alerts": self._more,
            "fewer_alerts": self._fewer,
        }
