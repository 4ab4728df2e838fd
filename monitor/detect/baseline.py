"""What healthy units look like to every kind of evidence. It is measured in a fit, and stored with the model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monitor.detect.blocks import BLOCK_RECORDS, OPEN_BLOCK_COLUMNS, Residuals, close_blocks
from monitor.detect.evidence.kinds import KINDS
from monitor.detect.evidence.protocol import Healthy, History
from monitor.detect.peers import past_common_levels
from monitor.settings import Target
from monitor.state import default_rows
from monitor.stats.runs import Runs

_FEWEST_RECORDS = 512  # fewer say too little about how a healthy unit wanders
_LONGEST_GAP = 128  # records that screening may take out of a unit's run without breaking it
# The most that peers can excuse, in standard deviations of the common level. More is a fault that they share.
_COMMON_REACH = 5.0
_CLEARLY_BETTER = 0.02  # in log-likelihood, so about 2% less scatter


@dataclass(frozen=True)
class Baseline:
    units: list[str]  # those whose own normal the evidence may know
    fleet_size: int
    cadence: float  # the usual seconds between a unit's records
    largest_common_level: float  # in noise scales; 0 if units do not move together
    evidence: dict[str, Healthy]  # by the name of the kind; a kind without an entry raises no alarm
    fixed_scale: float | None = None  # where it is set, it stands in for the model's noise scale: see _fixed_scale

    @property
    def peers_move_together(self) -> bool:
        return self.largest_common_level > 0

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


def measure_baseline(
    units: list[str],
    count: np.ndarray,
    usual: np.ndarray,
    values: np.ndarray,
    held_out: Residuals,
    served: Residuals | None,
) -> Baseline | None:
    """None when the records are too few to tell what is normal.

    Args:
        units: The names that the residuals' ``slot`` indexes.
        count: Shape (record,). How many active, complete records its unit had sent before it.
        usual: Shape (record,). Whether its unit's offset is ordinary for the fleet.
        values: Shape (record, field), with the fields of ``Target.fields``.
        held_out: By models that had not seen the record's cycle.
        served: By the model that will serve. None if that overfits: then each unit's normal is learned as it sends.
    """
    if len(count) < _FEWEST_RECORDS:
        return None
    steps = np.diff(held_out.time)[np.diff(count) == 1]
    cadence = max(float(np.median(steps[steps > 0])), 0.001) if (steps > 0).any() else 1.0
    fixed_scale = _fixed_scale(held_out)
    blocks, served_blocks = (
        close_blocks(default_rows(OPEN_BLOCK_COLUMNS, len(units)), _with_scale(residuals, fixed_scale), cadence)
        for residuals in (held_out, served or held_out)
    )
    if len(blocks) < _FEWEST_RECORDS / BLOCK_RECORDS / 2:
        return None
    last = blocks["record"]
    breaks = (np.abs(np.diff(count[last], prepend=0)) > _LONGEST_GAP) | (np.diff(blocks["slot"], prepend=-1) != 0)
    common = past_common_levels(blocks, cadence)
    history = History(
        units=units,
        blocks=blocks,
        served=served_blocks,
        values=values[last],
        number=count[last] // BLOCK_RECORDS,
        piece=np.cumsum(breaks),
        usual=usual[last],
        common=common,
        cadence=cadence,
    )
    evidence = {kind.schema.name: healthy for kind in KINDS if (healthy := kind.measure(history))}
    if "level" not in evidence:
        return None
    baseline = Baseline(units if served else [], len(np.unique(blocks["slot"])), cadence, 0.0, evidence, fixed_scale)
    if np.isnan(common).all():
        return baseline
    return replace(baseline, largest_common_level=_COMMON_REACH * float(np.sqrt(np.nanmean(common**2))))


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
    return typical if cost(np.full(len(residuals.scale), typical)) < cost(residuals.scale) - _CLEARLY_BETTER else None


def _with_scale(residuals: Residuals, scale: float | None) -> Residuals:
    return residuals if scale is None else replace(residuals, scale=np.full(len(residuals.scale), scale))
