"""The records that a fit learns from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monitor.model.windows import STRETCH

_LABELS = [("unit", "<i4"), ("cycle", "<i8"), ("count", "<i8"), ("epoch", "<i4"), ("time", "<f8"), ("draw", "<f4")]


def row_type(n_fields: int) -> np.dtype:
    """``count`` numbers a unit's eligible records, ``epoch`` the training rounds, and ``draw`` is the stretch's lot."""
    return np.dtype([*_LABELS, ("values", "<f4", (n_fields,))])


@dataclass(frozen=True)
class TrainingSet:
    units: list[str]
    rows: np.ndarray  # of row_type; "unit" indexes units, and the target is the last value

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: np.ndarray) -> "TrainingSet":
        return TrainingSet(self.units, self.rows[rows])

    @property
    def values(self) -> np.ndarray:
        return self.rows["values"].astype(float)

    @property
    def x(self) -> np.ndarray:
        return self.rows["values"][:, :-1].astype(float)

    @property
    def y(self) -> np.ndarray:
        return self.rows["values"][:, -1].astype(float)

    def of_unit(self, name: str) -> np.ndarray:
        return self.rows["unit"] == (self.units.index(name) if name in self.units else -1)

    def cycles(self) -> np.ndarray:
        """A number for each cycle. Like ``stretches``, it needs the order that ``join`` gives."""
        return _numbered(self.rows["unit"], self.rows["cycle"])

    def stretches(self) -> np.ndarray:
        return _numbered(self.rows["unit"], self.rows["epoch"], self.rows["count"] // STRETCH)

    @staticmethod
    def join(parts: Sequence["TrainingSet"]) -> "TrainingSet":
        """Ordered by unit name and then by arrival, without rows that were delivered twice."""
        used = [np.unique(part.rows["unit"], return_inverse=True) for part in parts]
        names = [[part.units[code] for code in codes] for part, (codes, _) in zip(parts, used, strict=True)]
        units = sorted(set().union(*names))
        index = {name: code for code, name in enumerate(units)}
        rows = np.concatenate([part.rows for part in parts])
        rows["unit"] = np.concatenate(
            [
                np.array([index[name] for name in own], int)[inverse]
                for own, (_, inverse) in zip(names, used, strict=True)
            ]
        )
        rows = rows[np.lexsort((rows["count"], rows["epoch"], rows["unit"]))]
        distinct = np.diff(_numbered(rows["unit"], rows["count"], rows["time"]), prepend=-1) > 0
        return TrainingSet(units, rows[distinct])


def _numbered(*keys: np.ndarray) -> np.ndarray:
    changes = np.zeros(len(keys[0]), bool)
    for key in keys:
        changes[1:] |= key[1:] != key[:-1]
    return np.cumsum(changes)
