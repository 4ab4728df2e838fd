"""MATLAB files as NASA's DASHlink publishes flights: a struct for each sensor, with its `data` and its `Rate` in Hz.

The table has a row for each moment at which any sensor was read, and a column `time` in seconds from the start.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from monitor.errors import InputError
from monitor.ingest.files.tables.chunks import Chunk, Wanted
from monitor.ingest.files.tables.selection import Header, Selection

_TIME = "time"


@dataclass(frozen=True)
class _Sensor:
    rate: float
    data: np.ndarray

    def times(self) -> np.ndarray:
        # Rounded, so that sensors with different rates agree on the moments that they share.
        return np.round(np.arange(len(self.data)) / self.rate, 6)


def read_matlab(stream: BinaryIO, source: str, wanted: Wanted) -> Iterator[Chunk]:
    sensors = _sensors(stream, source)
    header = [_TIME, *sensors]
    selection = Selection(Header(header), wanted, source)
    kinds = {(sensor.rate, len(sensor.data)): sensor for sensor in sensors.values()}
    time = np.unique(np.concatenate([sensor.times() for sensor in kinds.values()]))
    rows_of_kind = {kind: np.searchsorted(time, sensor.times()) for kind, sensor in kinds.items()}

    def column(name: str, start: int, stop: int) -> np.ndarray:
        if name == _TIME:
            return time[start:stop]
        sensor = sensors[name]
        rows = rows_of_kind[sensor.rate, len(sensor.data)]
        within = slice(*np.searchsorted(rows, [start, stop]))
        values = np.full(stop - start, np.nan)
        values[rows[within] - start] = sensor.data[within]
        return values

    for start in range(0, len(time), selection.chunk_rows):
        stop = min(start + selection.chunk_rows, len(time))
        columns = {at: column(header[at], start, stop) for at in selection.columns}
        yield from selection.chunks(columns, np.arange(start, stop) + 1)


def _sensors(stream: BinaryIO, source: str) -> dict[str, _Sensor]:
    from scipy.io import loadmat

    try:
        variables = loadmat(stream, simplify_cells=True)
    except Exception as error:  # SciPy meets a damaged file with errors of many kinds
        raise InputError(f"{source} is a damaged MATLAB file: {error}") from None
    found = {name: _sensor(value) for name, value in variables.items() if not name.startswith("__")}
    sensors = {name: sensor for name, sensor in found.items() if sensor and name != _TIME}
    if not sensors:
        raise InputError(
            f"{source} is a MATLAB file without a struct that has a vector `data` and a `Rate`. "
            f"Its variables: {', '.join(list(found)[:20]) or 'none'}. Save them as CSV."
        )
    return sensors


def _sensor(variable: Any) -> _Sensor | None:
    if not isinstance(variable, dict):
        return None
    data = np.atleast_1d(variable.get("data", ""))
    rate = np.asarray(variable.get("Rate", ""))
    numeric = data.dtype.kind in "biuf" and rate.dtype.kind in "iuf"
    if not (numeric and data.ndim == 1 and rate.ndim == 0 and 0 < rate < np.inf):
        return None
    return _Sensor(float(rate), data)
