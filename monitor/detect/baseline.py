"""What healthy units look like to every kind of evidence. It is measured in a fit, and stored with the model."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np

from monitor.detect.blocks import BLOCK_RECORDS, OPEN_BLOCK_COLUMNS, Residuals, close_blocks
from monitor.detect.evidence.kinds import KINDS
from monitor.detect.evidence.level import usual_reach
from monitor.detect.evidence.protocol import Healthy, History
from monitor.detect.ledger import PERIOD
from monitor.detect.peers import PeerLimits, worth_of_peers
from monitor.settings import Settings, Target, Verdicts
from monitor.state import default_rows
from monitor.stats.runs import Runs

_FEWEST_RECORDS = 512  # fewer say too little about how a healthy unit wanders
_LONGEST_GAP = 128  # records that screening may take out of a unit's run without breaking it
# The most that peers can excuse, in standard deviations of the common level. More is a fault that they share.
_COMMON_REACH = 5.0
# Limits may aim below the rate that the history can vouch for, by the larger of these two factors.
_FEWEST_TIMES_RARER = 3
_TIMES_RARER_PER_PERIOD = 0.2  # more periods show the tail better, so it can be followed further
_APART = 2.0  # times what healthy units commonly reach, which is about where a verdict opens


@dataclass(frozen=True)
class Baseline:
    units: list[str]  # those whose own normal the evidence may know
    fleet_size: int
    cadence: float  # the usual seconds between a unit's records
    largest_common_level: float  # in noise scales; 0 if units do not move together
    evidence: dict[str, Healthy]  # by the name of the kind; a kind without an entry raises no alarm
    fixed_scale: float | None = None  # where it is set, it stands in for the model's noise scale: see _fixed_scale
    # The healthy PERIODs behind the limits: a bounded part of them, for retraining, and how many there were in all.
    periods: np.ndarray = field(default_factory=lambda: np.zeros(0, PERIOD))
    period_count: int = 0
    hours: float = 0.0
    overlap: float = 1.0  # as in evidence/replay.py
    predecessor: int = 0  # the stamp of the one that it was retrained from
    unlike: bool = False  # units are not compared with the fleet

    @cached_property
    def stamp(self) -> int:
        level = self.evidence["level"]
        content = np.concatenate(
            [np.ravel(level[name]) for name in ("centre", "noise_scale", "model_error", "normals")]
        )
        return int(blake2b(content.tobytes(), digest_size=7).hexdigest(), 16)

    @cached_property
    def memo(self) -> dict[Any, np.ndarray]:
        return {}

    @cached_property
    def peer_limits(self) -> PeerLimits:
        """Where units do not move together, none has a say, and there is no common level."""
        return PeerLimits(
            self.cadence, _APART * usual_reach(self.evidence["level"]) if self.peers_move_together else 0.0
        )

    @property
    def peers_move_together(self) -> bool:
        return self.largest_common_level > 0

    def vouched_rate(self, settings: Settings) -> float:
        """In false diagnoses per 1,000 unit-hours. A history can't show a rate below one in all its hours."""
        return max(settings.verdicts.false_per_1000_hours, 1000 / self.hours) if self.hours else np.inf

    def aimed_rate(self, settings: Settings) -> float:
        """The rate that the limits are set for: the setting's, unless that is far below what the history can show.

        Limits far beyond all that was seen would be guesses, and blind. A setting below the default still raises them.
        """
        asked = settings.verdicts.false_per_1000_hours
        strictness = min(asked / Verdicts().false_per_1000_hours, 1.0)
        times_rarer = max(_TIMES_RARER_PER_PERIOD * self.period_count, _FEWEST_TIMES_RARER)
        return max(asked, strictness * 1000 / self.hours / times_rarer) if self.hours else asked

    def rescaled(self, residuals: Residuals) -> Residuals:
        return _with_scale(residuals, self.fixed_scale)

    @cached_property
    def index_of(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.units)}

    def knows(self, unit: str) -> bool:
        """Whether it holds the unit's own normal level."""
        return unit in self.index_of and bool(self.evidence["level"]["normals"][self.index_of[unit], 0])


def sensor_columns(values: np.ndarray, target: Target) -> np.ndarray:
    """From columns of ``Target.inputs`` and the target to those of ``Target.fields``, without the averages."""
    return np.delete(values, slice(len(target.features), len(target.inputs)), axis=1) if target.memory else values


def draft_baseline(
    units: list[str],
    count: np.ndarray,
    values: np.ndarray,
    held_out: Residuals,
    served: Residuals,
    unlike: bool,
) -> Baseline | None:
    """One without the limits that calibration.py adds. None when the records are too few to tell what is normal.

    Args:
        units: The names that the residuals' ``slot`` indexes.
        count: Shape (record,). How many active, complete records its unit had sent before it.
        values: Shape (record, field), with the fields of ``Target.fields``.
        held_out: By models that had not seen the record's cycle.
        served: By the model that will serve.
        unlike: As in Encoding.
    """
    if len(count) < _FEWEST_RECORDS:
        return None
    steps = np.diff(held_out.time)[np.diff(count) == 1]
    cadence = max(float(np.median(steps[steps > 0])), 0.001) if (steps > 0).any() else 1.0
    fixed_scale = None if unlike else _fixed_scale(held_out)
    blocks, served_blocks = (
        close_blocks(default_rows(OPEN_BLOCK_COLUMNS, len(units)), _with_scale(residuals, fixed_scale), cadence)
        for residuals in (held_out, served)
    )
    if len(blocks) < _FEWEST_RECORDS / BLOCK_RECORDS / 2:
        return None
    last = blocks["record"]
    breaks = (np.abs(np.diff(count[last], prepend=0)) > _LONGEST_GAP) | (np.diff(blocks["slot"], prepend=-1) != 0)
    common_level, alone = worth_of_peers(blocks, cadence)
    history = History(units, blocks, served_blocks, values[last], np.cumsum(breaks), alone, cadence)
    evidence = {kind.schema.name: healthy for kind in KINDS if (healthy := kind.measure(history))}
    fleet_size = len(np.unique(blocks["slot"]))
    return Baseline(units, fleet_size, cadence, _COMMON_REACH * common_level, evidence, fixed_scale, unlike=unlike)


def _fixed_scale(residuals: Residuals) -> float | None:
    """One noise scale for all records, if that describes each unit better than the model's own does.

    Where units lie far apart, dividing a unit's steady offset by a varying scale only makes noise.
    """
    units = Runs(residuals.slot)

    def cost(scale: np.ndarray) -> float:
        """Laplace's negative log-likelihood of a record, with a centre and a width for each unit."""
        scaled = residuals.residual / scale
        widths = units.means(np.abs(scaled - units.spread(units.medians(scaled))))
        return float(np.mean(np.log(scale * units.spread(widths + 1e-9))))

    typical = float(np.median(residuals.scale))
    return typical if cost(np.full(len(residuals.scale), typical)) < cost(residuals.scale) else None


def _with_scale(residuals: Residuals, scale: float | None) -> Residuals:
    return residuals if scale is None else replace(residuals, scale=np.full(len(residuals.scale), scale))
