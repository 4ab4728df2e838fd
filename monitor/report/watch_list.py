"""The watch list: targets that are well on their way to a verdict."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from monitor.detect.alarms import Reason
from monitor.detect.verdicts import VERDICTS, is_anomalous
from monitor.detect.watch_list import TREND
from monitor.diagnose.listing import View
from monitor.failures import guarded
from monitor.ingest.times import iso
from monitor.text import rounded, when

_FINDINGS = {
    Reason.HIGH: "may be reading about {size} too high",
    Reason.LOW: "may be reading about {size} too low",
    Reason.NOISY: "may have become noisier",
    Reason.STUCK: "may have become unnaturally quiet",
}


@dataclass(frozen=True)
class Watched:
    unit: str
    target: str
    since: float
    reason: Reason
    deviation: float
    share_of_limit: float  # 1 would be a verdict

    @property
    @guarded("sentence", lambda watched: f"Something may be wrong with {watched.target}")
    def summary(self) -> str:
        """One plain sentence, without a full stop."""
        finding = _FINDINGS[self.reason].format(size=rounded(abs(self.deviation)))
        return f"{self.target} {finding}, since {when(self.since)}"

    def as_json(self) -> dict[str, Any]:
        """An entry of the list ``watch`` in --json."""
        return {"unit": self.unit, "target": self.target, "since": iso(self.since), "summary": self.summary}


def watch_list(views: Iterable[View]) -> list[Watched]:
    """The nearest to a verdict first. A target that has one is left out."""
    watched = []
    for snapshot in (snapshot for view in views for snapshot in view.snapshots):
        rows = snapshot.rows(TREND)
        for slot in np.flatnonzero((rows["watch_reason"] > 0) & ~is_anomalous(snapshot.rows(VERDICTS))).tolist():
            entry = Watched(
                unit=snapshot.names[slot],
                target=snapshot.key.target,
                since=float(rows["watch_since"][slot]),
                reason=Reason(rows["watch_reason"][slot]),
                deviation=float(rows["watch_deviation"][slot]),
                share_of_limit=float(rows["watch_strain"][slot]),
            )
            watched.append(entry)
    return sorted(watched, key=lambda entry: (-entry.share_of_limit, entry.unit, entry.target))
