"""MessagePack with NumPy arrays, in an envelope with a format version and a checksum. Decoding never runs code."""

import hashlib
import io
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeVar, get_args, get_origin

import msgspec
import numpy as np

from monitor.errors import InputError
from monitor.store.migrations import Step, format_steps

FORMAT = 4

T = TypeVar("T")

_MAGIC = b"FLEETMON"
_VERSION = slice(8, 10)
_CHECKSUM = slice(10, 42)
_ARRAY = 1  # MessagePack's extension type for an array


class FormatError(InputError):
    """Stored bytes that this release can't use."""


class NewerFormat(FormatError):
    def __init__(self, found: int, known: int, what: str = "format") -> None:
        super().__init__(f"it has {what} {found}, and this release reads up to {known}: upgrade fleet-monitor")


def pack(value: Any) -> bytes:
    body = msgspec.msgpack.encode(value, enc_hook=_encode)
    return _MAGIC + FORMAT.to_bytes(2, "big") + hashlib.sha256(body).digest() + body


def format_of(data: bytes) -> int | None:
    """None if ``pack`` did not write it."""
    if not data.startswith(_MAGIC) or len(data) < _CHECKSUM.stop:
        return None
    return int.from_bytes(data[_VERSION], "big")


def unpack(data: bytes, kind: type[T], steps: Sequence[Step] = ()) -> T:
    """Reads this format or an earlier one. ``steps`` are migrations beyond those of the format."""
    version = format_of(data)
    if version is None:
        raise FormatError("it was not written by fleet-monitor, or is cut short")
    if version > FORMAT:
        raise NewerFormat(version, FORMAT)
    body = memoryview(data)[_CHECKSUM.stop :]
    if hashlib.sha256(body).digest() != data[_CHECKSUM]:
        raise FormatError("its checksum is wrong, so it is corrupt or incomplete")
    try:
        plain = _upgraded(msgspec.msgpack.decode(body, ext_hook=_decode_array), kind, version)
        for step in steps:
            plain = step(plain)
        return msgspec.convert(plain, kind)
    except (ValueError, TypeError, LookupError, AttributeError, MemoryError, msgspec.DecodeError) as error:
        raise FormatError(f"its content is invalid: {error}") from None


def _upgraded(plain: Any, kind: Any, version: int) -> Any:
    if get_origin(kind) is list and isinstance(plain, list):
        return [_upgraded(entry, get_args(kind)[0], version) for entry in plain]
    for step in format_steps(getattr(kind, "__name__", ""), version, FORMAT):
        plain = step(plain)
    return plain


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if value.flags.c_contiguous and value.dtype.kind in "biuf":  # for a small one, np.save takes ten times as long
            return msgspec.msgpack.Ext(_ARRAY, _header(value.dtype.str, value.shape) + value.tobytes())
        buffer = io.BytesIO()
        np.save(buffer, value, allow_pickle=False)
        return msgspec.msgpack.Ext(_ARRAY, buffer.getvalue())
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(type(value))


@lru_cache(4096)
def _header(dtype: str, shape: tuple[int, ...]) -> bytes:
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": dtype, "fortran_order": False, "shape": shape})
    return buffer.getvalue()


def _decode_array(code: int, data: memoryview) -> np.ndarray:
    return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
