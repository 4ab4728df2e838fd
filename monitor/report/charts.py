"""A chart as SVG paths and labels, which templates/chart.html lays out.

The paths stretch with the page while the labels are ordinary text, so one chart suits a monitor and a phone. It is also
quick to draw, which matters on the page of a unit with thirty sensors.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

SIZE = 1000  # the width and the height of the drawing, in its own units

Label = tuple[float, str]  # a place, in percent from the left or from the top, and its text


@dataclass
class Chart:
    """``x`` and ``y`` are the ranges of the axes. A value beyond them is drawn at the edge."""

    title: str
    x: tuple[float, float]
    y: tuple[float, float]
    paths: list[tuple[str, str]] = field(default_factory=list)  # the CSS class and the SVG path
    legend: list[tuple[str, str]] = field(default_factory=list)  # the CSS class and the text
    x_labels: list[Label] = field(default_factory=list)
    y_labels: list[Label] = field(default_factory=list)
    marker: Label | None = None  # a vertical line

    def dots(self, style: str, x: np.ndarray, y: np.ndarray, name: str = "") -> None:
        self._add(style, "".join(f"M{point}h0" for point in self._points(x, y)), name)

    def line(self, style: str, x: np.ndarray, y: np.ndarray, name: str = "") -> None:
        self._add(style, "M" + " ".join(self._points(x, y)), name)

    def band(self, style: str, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, name: str = "") -> None:
        self.line(style, np.concatenate([x, x[::-1]]), np.concatenate([upper, lower[::-1]]), name)

    def stripes(self, style: str, stretches: Iterable[tuple[float, float]], name: str) -> None:
        """From top to bottom, each between two values of x. Those beyond the axis are left out."""
        shown = [own for own in stretches if own[1] >= self.x[0] and own[0] <= self.x[1]]
        edges = [np.interp(own, self.x, (0, SIZE)) for own in shown]
        self._add(style, "".join(f"M{left:.0f},0H{right:.0f}V{SIZE}H{left:.0f}Z" for left, right in edges), name)

    def label_x(self, labels: Iterable[tuple[float, str]]) -> None:
        self.x_labels = [(_percent(value, self.x), text) for value, text in labels]

    def label_y(self, labels: Iterable[tuple[float, str]]) -> None:
        self.y_labels = [(100 - _percent(value, self.y), text) for value, text in labels]

    def mark(self, x: float, text: str) -> None:
        self.marker = (_percent(x, self.x), text)

    def _add(self, style: str, path: str, name: str) -> None:
        if path.lstrip("M"):
            self.paths.append((style, path))
            if name:
                self.legend.append((style, name))

    def _points(self, x: np.ndarray, y: np.ndarray) -> list[str]:
        known = np.isfinite(x) & np.isfinite(y)
        across = np.interp(x[known], self.x, (0, SIZE))
        down = np.interp(y[known], self.y, (SIZE, 0))
        return [f"{left:.0f},{top:.0f}" for left, top in zip(across.tolist(), down.tolist(), strict=True)]


def span(*values: np.ndarray) -> tuple[float, float]:
    """A range for an axis that holds all the finite values, with a little room at each end."""
    known = np.concatenate([np.ravel(own) for own in values]).astype(float)
    known = known[np.isfinite(known)]
    if not len(known):
        return -1.0, 1.0
    room = 0.05 * (np.ptp(known) or abs(known[0]) or 1)
    return float(known.min() - room), float(known.max() + room)


def round_values(limits: tuple[float, float]) -> list[tuple[float, str]]:
    """Two to six round numbers within the range, each with its text."""
    low, high = limits
    magnitude = 10 ** np.floor(np.log10((high - low) / 5))
    step = next(factor * magnitude for factor in (1, 2, 5, 10) if factor * magnitude >= (high - low) / 5)
    values = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1) + 0.0  # adding zero turns -0 into 0
    return [(value, f"{value:,.12g}") for value in values.tolist()]


def _percent(value: float, limits: tuple[float, float]) -> float:
    return round(float(np.interp(value, limits, (0, 100))), 1)
