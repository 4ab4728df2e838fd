"""Sums each unit's records into windows. The fit and the live fleet share this, so their statistics are comparable.

A window is a count of records, not a span of time, so that it means the same at any sampling rate and survives a bad
clock.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monitor.stats.runs import Runs

WINDOW = 32
STRETCH_WINDOWS = 8
STRETCH = STRETCH_WINDOWS * WINDOW  # the neighbouring records that the training sample keeps or drops together

_SCORED, _FLAGGED, _LEVEL, _RESIDUAL, _ERROR, _PAIRS, _ROUGHNESS, _EXPECTED = range(8)
_SUMS = 8
_LINEAR_LEVELS = 4.0  # noise scales
_STEP_CLIP = 20.0


def open_window_fields(n_fields: int) -> list[tuple]:
    """What a unit's state holds for the window that is filling."""
    return [
        ("eligible", "<i8"),  # active, complete records so far
        ("sums", "<f8", (_SUMS,)),
        ("changed", "<u8"),
        ("window_start", "<f8"),
        ("last_time", "<f8"),
        ("last_z", "<f4"),
        ("last_values", "<f4", (n_fields,)),
    ]


class Residuals(NamedTuple):
    """Per record. NaN where a record was not scored."""

    residual: np.ndarray
    z: np.ndarray  # the residual in noise scales
    flagged: np.ndarray


@dataclass(frozen=True)
class Windows:
    """Closed windows, unit by unit and in order."""

    last_record: np.ndarray
    start: np.ndarray
    sums: np.ndarray
    changed: np.ndarray  # one bit a field

    def _mean(self, total: int, count: int) -> np.ndarray:
        enough = self.sums[:, count] >= WINDOW // 4
        return np.where(enough, self.sums[:, total] / np.maximum(self.sums[:, count], 1), np.nan)

    @property
    def counts(self) -> np.ndarray:
        """(window, 3): the records scored, those flagged, and the sum of their residuals."""
        return self.sums[:, [_SCORED, _FLAGGED, _RESIDUAL]]

    @property
    def level(self) -> np.ndarray:
        return self._mean(_LEVEL, _SCORED)

    @property
    def flagged_share(self) -> np.ndarray:
        return self._mean(_FLAGGED, _SCORED)

    @property
    def residual(self) -> np.ndarray:
        return self._mean(_RESIDUAL, _SCORED)

    @property
    def expected(self) -> np.ndarray:
        return self._mean(_EXPECTED, _SCORED)

    @property
    def error(self) -> np.ndarray:
        return self._mean(_ERROR, _SCORED)

    @property
    def log_volatility(self) -> np.ndarray:
        """The log of realized volatility, with the steps of the scaled residual in the place of returns."""
        return np.log(self._mean(_ROUGHNESS, _PAIRS) + 1e-6)

    @property
    def outside_share(self) -> np.ndarray:
        return 1 - self.sums[:, _SCORED] / WINDOW

    def frozen(self, n_fields: int) -> np.ndarray:
        """(window, field): it kept one value throughout."""
        return (self.changed[:, None] >> np.arange(n_fields, dtype=np.uint64)) & np.uint64(1) == 0


def fill_windows(
    state: np.ndarray,
    runs: Runs,
    count: np.ndarray,
    time: np.ndarray,
    values: np.ndarray,
    scored: Residuals,
    cadence: float,
) -> Windows:
    """Adds records to the open windows of the rows ``runs.keys`` of ``state``, and returns the windows that filled.

    ``count`` numbers each unit's eligible records. Sums run in record order, so batching does not change a bit of them.
    """
    slots = runs.keys
    values, z = values.astype(np.float32), scored.z.astype(np.float32)
    changed = _bits(values != runs.previous(values, state["last_values"][slots]))
    gap = time - runs.previous(time, state["last_time"][slots])
    step = z - runs.previous(z, state["last_z"][slots])
    # Repeated and out-of-order records say nothing about noise.
    pair = (gap >= 0) & (gap <= 3 * cadence) & (changed != 0) & ~np.isnan(step) & (count > 0)
    known = ~np.isnan(z)
    residual = np.where(known, scored.residual, 0)
    terms = np.empty((_SUMS, len(z)))
    terms[_SCORED], terms[_FLAGGED], terms[_PAIRS] = known, scored.flagged, pair
    terms[_LEVEL] = np.where(known, _tamed(z), 0)
    terms[_RESIDUAL], terms[_ERROR] = residual, np.abs(residual)
    terms[_ROUGHNESS] = np.where(pair, np.clip(step, -_STEP_CLIP, _STEP_CLIP) ** 2, 0)
    terms[_EXPECTED] = np.where(known, values[:, -1] - residual, 0)
    terms[:, runs.first] += state["sums"][slots].T
    changed[runs.first] |= state["changed"][slots]

    place = count % WINDOW
    begins = place == 0
    begins[runs.first] = True
    piece, first = np.cumsum(begins) - 1, np.flatnonzero(begins)
    last = np.append(first[1:], len(z)) - 1
    sums = np.column_stack([np.bincount(piece, term) for term in terms])
    changed = np.bitwise_or.reduceat(changed, first)
    start = time[first]
    start[piece[runs.first]] = np.where(place[runs.first] == 0, time[runs.first], state["window_start"][slots])
    closed = place[last] == WINDOW - 1
    windows = Windows(last[closed], start[closed], sums[closed], changed[closed])

    sums[closed], changed[closed] = 0, 0
    newest = piece[runs.last]
    state["sums"][slots], state["changed"][slots], state["window_start"][slots] = (
        sums[newest],
        changed[newest],
        start[newest],
    )
    state["last_time"][slots], state["last_z"][slots], state["last_values"][slots] = (
        time[runs.last],
        z[runs.last],
        values[runs.last],
    )
    return windows


def _tamed(z: np.ndarray) -> np.ndarray:
    """One wild reading should not move a window, yet a gross fault must stand out from any healthy level."""
    far = np.flatnonzero(np.abs(z) > _LINEAR_LEVELS)
    tamed = z.copy()
    tamed[far] = np.sign(z[far]) * (_LINEAR_LEVELS + np.log1p(np.abs(z[far]) - _LINEAR_LEVELS))
    return tamed


def _bits(flags: np.ndarray) -> np.ndarray:
    width = next(bits for bits in (8, 16, 32, 64) if bits >= flags.shape[1])
    padded = np.zeros((len(flags), width), bool)
    padded[:, : flags.shape[1]] = flags
    return np.packbits(padded.ravel(), bitorder="little").view(f"<u{width // 8}").astype(np.uint64)
