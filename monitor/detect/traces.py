"""A random choice of each unit's scored records, for the plots. It is not stored."""

from dataclasses import dataclass

import numpy as np

from monitor.state import Column, TableSchema

POINT = np.dtype([("time", "<f8"), ("observed", "<f4"), ("expected", "<f4"), ("lower", "<f4"), ("upper", "<f4")])


@dataclass(frozen=True)
class TraceSize:
    """The plots show a random choice of ``points`` records. ``least_rate`` above 0 favours the recent ones."""

    points: int = 160
    least_rate: float = 1 / 16

    @property
    def schema(self) -> TableSchema:
        columns = [Column("points", POINT, (self.points,))]
        return TableSchema(name="trace", per_target=True, stored=False, columns=columns)


TRACE = TraceSize().schema
