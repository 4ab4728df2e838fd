"""Counts how many records would be flagged at other alphas, to show whether the intervals are calibrated."""

from collections import Counter

import numpy as np

from monitor.engine import Step
from monitor.intervals.scores import Status
from monitor.settings import Settings
from monitor.stats.intervals import anomalies

ALPHAS = np.array([0.005, 0.01, 0.02, 0.05, 0.1, 0.2])


class FlagRates:
    def __init__(self, settings: Settings) -> None:
        self._scored: Counter[str] = Counter()
        self._flagged = {target.name: np.zeros(len(ALPHAS)) for target in settings.targets}

    def add(self, step: Step) -> None:
        for scored in step.scored:
            at = scored.scores.status <= Status.FLAGGED
            if scored.model and at.any():
                x = scored.inputs[at]
                bounds = (scored.model.table.lookup(x, scored.scores.expected[at], alpha)[:2] for alpha in ALPHAS)
                self._flagged[scored.key.target] += [anomalies(scored.observed[at], *ends).sum() for ends in bounds]
                self._scored[scored.key.target] += len(x)

    def shares(self) -> dict[str, np.ndarray]:
        return {target: self._flagged[target] / count for target, count in self._scored.items()}
