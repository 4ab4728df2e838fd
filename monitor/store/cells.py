"""The difference between two copies of a table, in few bytes.

A row is seen as cells of four bytes. One record changes few of a unit's cells, and those only a little. So a difference
is a bit for each cell, and for each changed cell the step from its old bits to its new ones. It is exact for any type.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cramjam
import numpy as np

from monitor.state import CELL_BYTES
from monitor.stats.compiled import array, compiled, inlined

_ZSTD_LEVEL = 1  # higher ones cost several times as much, and gain a few percent

# To visit a byte's set bits alone. Asking each bit in turn is a branch that the processor can't predict.
_LOWEST_BIT = np.array([(byte & -byte).bit_length() - 1 for byte in range(256)])

_CELLS = array("u4", 2)
_ROWS = array("i8")


class Difference(NamedTuple):
    mask: np.ndarray  # (row, byte): a bit for each cell that changed
    steps: np.ndarray  # of the changed cells, column by column, since a column's steps are alike and compress well


def as_cells(rows: np.ndarray) -> np.ndarray:
    """A (row, cell) view of a structured array."""
    return rows.view(np.uint32).reshape(len(rows), rows.itemsize // CELL_BYTES)


def difference(new: np.ndarray, new_rows: np.ndarray, old: np.ndarray, old_rows: np.ndarray) -> Difference:
    """From ``old[old_rows]`` to ``new[new_rows]``. Both tables are (row, cell)."""
    mask = np.zeros((len(new_rows), _mask_bytes(new)), np.uint8)
    return Difference(mask, _subtract(new, new_rows, old, old_rows, mask))


def difference_from_zeros(new: np.ndarray, rows: np.ndarray) -> Difference:
    return difference(new, rows, np.zeros((1, new.shape[1]), np.uint32), np.zeros(len(rows), np.int64))


def apply(tables: Sequence[np.ndarray], rows: np.ndarray, mask: np.ndarray, steps: np.ndarray) -> None:
    """Adds what ``joined`` gives to these rows of each table. A row of -1 is skipped."""
    if len(mask) != len(rows) * sum(map(_mask_bytes, tables)) or np.bitwise_count(mask).sum() != len(steps):
        raise ValueError("its cells do not match its tables")
    for table in tables:
        size = len(rows) * _mask_bytes(table)
        used = _add(table, rows, mask[:size].reshape(len(rows), _mask_bytes(table)), steps)
        mask = mask[size:]
        steps = steps[used:]


def joined(differences: Sequence[Difference]) -> tuple[np.ndarray, np.ndarray]:
    """The masks and the steps of several tables, each as one flat array."""
    mask = np.concatenate([own.mask.ravel() for own in differences])
    steps = np.concatenate([own.steps for own in differences])
    return mask, steps


def compress(values: np.ndarray) -> bytes:
    """All the lowest bytes go first, then the next, and so on: the high bytes of small numbers make runs of zeros."""
    planes = values.astype(values.dtype.newbyteorder("<"), copy=False).view(np.uint8).reshape(-1, values.itemsize).T
    return bytes(cramjam.zstd.compress(planes.tobytes(), level=_ZSTD_LEVEL))


def decompress(data: bytes, dtype: type[np.unsignedinteger]) -> np.ndarray:
    stored = np.dtype(dtype).newbyteorder("<")
    try:
        planes = np.frombuffer(memoryview(cramjam.zstd.decompress(data)), np.uint8).reshape(stored.itemsize, -1)
    except cramjam.DecompressionError as error:
        raise ValueError(str(error)) from None
    return np.stack(list(planes), axis=1).view(stored).ravel().astype(dtype, copy=False)


def _mask_bytes(table: np.ndarray) -> int:
    return int(table.shape[1] + 7) // 8


@inlined
def _first_steps(mask: np.ndarray) -> np.ndarray:
    """Where each column's steps begin. The last entry is their total."""
    counts = np.zeros(8 * mask.shape[1] + 1, np.int64)
    for at in range(mask.shape[0]):
        for byte in range(mask.shape[1]):
            if mask[at, byte]:
                for bit in range(8):
                    counts[8 * byte + bit + 1] += mask[at, byte] >> bit & 1
    return np.cumsum(counts)


@compiled(_CELLS, _ROWS, _CELLS, _ROWS, array("u1", 2))
def _subtract(
    new: np.ndarray, new_rows: np.ndarray, old: np.ndarray, old_rows: np.ndarray, mask: np.ndarray
) -> np.ndarray:
    """Fills ``mask``, and returns the steps."""
    for at in range(len(new_rows)):
        after = new[new_rows[at]]
        before = old[old_rows[at]]
        for cell in range(len(after)):
            mask[at, cell >> 3] |= (after[cell] != before[cell]) << (cell & 7)
    places = _first_steps(mask)
    steps = np.empty(places[-1], np.uint32)
    for at in range(len(new_rows)):
        for byte in range(mask.shape[1]):
            bits = np.int64(mask[at, byte])
            while bits:
                cell = 8 * byte + _LOWEST_BIT[bits]
                bits &= bits - 1
                step = np.int64(np.int32(new[new_rows[at], cell] - old[old_rows[at], cell]))
                # The sign moves to the lowest bit, so that a small step down is a small number too.
                steps[places[cell]] = (step << 1) ^ (step >> 63)
                places[cell] += 1
    return steps


@compiled(_CELLS, _ROWS, array("u1", 2), array("u4"))
def _add(table: np.ndarray, rows: np.ndarray, mask: np.ndarray, steps: np.ndarray) -> int:
    """Returns how many of the steps were this table's."""
    places = _first_steps(mask)
    for at in range(len(rows)):
        for byte in range(mask.shape[1]):
            bits = np.int64(mask[at, byte])
            while bits:
                cell = 8 * byte + _LOWEST_BIT[bits]
                bits &= bits - 1
                coded = np.int64(steps[places[cell]])
                places[cell] += 1
                if rows[at] >= 0 and cell < table.shape[1]:
                    table[rows[at], cell] += (coded >> 1) ^ -(coded & 1)
    return int(places[-1])
