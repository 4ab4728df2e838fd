"""Marks the spans in which a shared sensor seems to have misled the models, whether or not an incident is known yet.

It may move only a few units in one target, and those would pass for faulty. In another, it moves most.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

from monitor.detect.series import LEVEL
from monitor.detect.spans import Span
from monitor.diagnose.kept import Look
from monitor.fleet.ticks import Peers
from monitor.fleet.typical import typical_during
from monitor.model import Model
from monitor.state import Key


def with_misled_spans(looks: list[Look], models: Sequence[Model | None], peers: Callable[[Key], Peers]) -> list[Look]:
    """``models`` are those of the looks' group."""
    sharing = {model.target: model for model in models if model and model.cross_check.shared}
    if len(sharing) < 2:
        return looks

    @cache
    def is_far_off(target: str, end: float, now: float) -> bool:
        baseline = sharing[target].baseline
        if baseline is None:
            return False
        tick = min(end // baseline.span, now // baseline.span - 1) * baseline.span
        typical = typical_during(peers(sharing[target].key), tick, baseline.span, now, baseline.fleet_size)
        return abs(typical.level) > baseline.series[LEVEL.name].drift_limit

    def marked(span: Span, now: float) -> Span:
        shared = set(sharing[span.target].cross_check.shared) if span.target in sharing else set()
        related = [target for target, model in sharing.items() if shared.intersection(model.cross_check.shared)]
        return replace(span, is_misled=any(is_far_off(target, span.end, now) for target in related))

    return [replace(look, spans=[marked(span, look.time) for span in look.spans]) for look in looks]
