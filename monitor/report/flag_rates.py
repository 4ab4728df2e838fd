"""Counts how many records would be flagged at other alphas, to show whether the intervals are calibrated."""

from collections import Counter

import numpy as np

from monitor.engine.step import Step
from monitor.intervals.scores import Status
from monitor.settings import Settings

ALPHAS = np.array([0.005, 0.01, 0.02, 0.05, 0.1, 0.2])


class FlagRates:
    def __init__(self, settings: Settings) -> None:
        self._scored: Counter[str] = Counter()
        self._flagged = {target.name: np.zeros(len(ALPHAS)) for target in settings.targets}

    def add(self, step: Step) -> None:
        for scored in step.scored:
            at = scored.scores.status <= Status.FLAGGED
            if scored.model is None or not at.any():
                continue
            offsets = scored.model.offsets_of(step.batch.unit[scored.rows[at]].tolist())
            for place, alpha in enumerate(ALPHAS.tolist()):
                frames = None if scored.frames is None else scored.frames[at]
                status = scored.model.score(scored.inputs[at], scored.observed[at], alpha, offsets, frames).status
                self._flagged[scored.key.target][place] += np.count_nonzero(status == Status.FLAGGED)
            self._scored[scored.key.target] += len(offsets)

    def shares(self) -> dict[str, np.ndarray]:
        """By target, the share flagged at each of ALPHAS."""
        return {target: self._flagged[target] / count for target, count in self._scored.items()}
