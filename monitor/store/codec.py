"""MessagePack with NumPy arrays, in a frame with a format version and a checksum. Decoding never runs code."""

import hashlib
import io
from typing import Any, TypeVar

import msgspec
import numpy as np

from monitor.errors import InputError

FORMAT = 1

T = TypeVar("T")

_MAGIC = b"FLEETMON"
_HEADER = len(_MAGIC) + 2 + 32
_ARRAY = 1


class FormatError(InputError):
    """Stored bytes that this release can't use."""


class NewerFormat(FormatError):
    pass


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        buffer = io.BytesIO()
        np.save(buffer, value, allow_pickle=False)
        return msgspec.msgpack.Ext(_ARRAY, buffer.getvalue())
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(type(value))


def _decode_array(code: int, data: memoryview) -> np.ndarray:
    return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)


def pack(value: Any) -> bytes:
    body = msgspec.msgpack.encode(value, enc_hook=_encode)
    return _MAGIC + FORMAT.to_bytes(2, "big") + hashlib.sha256(body).digest() + body


def unpack(data: bytes, kind: type[T]) -> T:
    if not data.startswith(_MAGIC) or len(data) < _HEADER:
        raise FormatError("it was not written by fleet-monitor, or is cut short")
    version, body = int.from_bytes(data[len(_MAGIC) : _HEADER - 32], "big"), memoryview(data)[_HEADER:]
    if version > FORMAT:
        raise NewerFormat(f"it has format {version}, and this release reads up to {FORMAT}: upgrade fleet-monitor")
    if hashlib.sha256(body).digest() != data[_HEADER - 32 : _HEADER]:
        raise FormatError("its checksum is wrong, so it is corrupt or incomplete")
    try:
        return msgspec.msgpack.decode(body, type=kind, ext_hook=_decode_array)
    except (ValueError, MemoryError, msgspec.DecodeError) as error:
        raise FormatError(f"its content is invalid: {error}") from None
