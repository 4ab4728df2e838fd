"""Lets compiled code treat one float32 value of each of 128 records as a single number, called ``Lanes``.

The compiler keeps such a number in the processor's vector registers, however wide those are. A plain loop over the
records would store every partial sum in memory, and be several times slower. Each record has a lane to itself, so its
result does not depend on the others.

Only compiled code can call these. ``Lanes`` are added, subtracted and multiplied with the usual operators.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from monitor.stats.compiled import inlined

LANES = 128

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_CACHE_LINE = 64  # bytes


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@inlined
def table(rows: int) -> np.ndarray:
    """Zeros of the shape (row, lane), for ``load`` and ``store``. A read that spans two cache lines costs double."""
    room = np.zeros(rows * LANES + _CACHE_LINE, np.float32)
    start = (_CACHE_LINE - np.int64(room.ctypes.data) % _CACHE_LINE) // room.itemsize
    return room[start : start + rows * LANES].reshape((rows, LANES))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of a row of a table. Like all indexing in compiled code, it is not checked."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


def _is_table(kind: Any) -> bool:
    return bool(kind == types.Array(types.float32, 2, "C"))


@intrinsic
def load(typing: Any, rows: Any, row: Any) -> Any:
    """``rows[row]`` of a ``table``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_LANES(rows, types.int64), generate) if _is_table(rows) else None


@intrinsic
def store(typing: Any, rows: Any, row: Any, lanes: Any) -> Any:
    """``rows[row] = lanes``"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return (types.void(rows, types.int64, _LANES), generate) if _is_table(rows) else None


@intrinsic
def repeated(typing: Any, value: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index = ir.IntType(32)
        first = builder.insert_element(_VECTOR(None), arguments[0], index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))

    return _LANES(types.float32), generate


@intrinsic
def where_positive(typing: Any, sign: Any, lanes: Any) -> Any:
    """``np.where(sign <= 0, 0, lanes)``, so NaN stays NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zeros = _VECTOR(None)
        return builder.select(builder.fcmp_ordered("<=", arguments[0], zeros), zeros, arguments[1])

    return _LANES(_LANES, _LANES), generate


@intrinsic
def summed(typing: Any, lanes: Any) -> Any:
    """The sum over all lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = ir.FloatType()
        kind = ir.FunctionType(number, [number, _VECTOR])
        reduce = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{LANES}f32")
        return builder.call(reduce, [number(-0.0), arguments[0]], fastmath=("reassoc", "contract"))

    return types.float32(_LANES), generate


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            # "contract" lets a product and a sum become one instruction.
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return _LANES(_LANES, _LANES), generate

    @overload(operation)
    def for_lanes(left, right):  # type: ignore[no-untyped-def]  # Numba compares this signature with the lambda's
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
