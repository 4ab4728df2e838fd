"""The messages of the state topic in format 2. docs/architecture.md explains the design.

Each owner of a partition keeps a journal under keys of its own. A key is the MessagePack array [owner, part]:

    "layout"   the Layout of its tables, written once
    0, 1, ...  a Piece of a Frame. A key is used again once its frame is obsolete, so compaction frees the space.
    "head"     the Head, which says which frames count. It is written last, and so completes a commit.
"""

from typing import NamedTuple

import msgspec

Pair = tuple[bytes, bytes | None]  # a message's key and value; None deletes the key

LAYOUT = "layout"
HEAD = "head"


class Owner(NamedTuple):
    """Of two journals, that of the greater owner is the newer."""

    generation: int
    token: int  # random, in case two instances both believe that they come next


class Head(msgspec.Struct, frozen=True):
    first_frame: int
    last_frame: int
    position: bytes  # in the input
    superseded: dict[int, float] = {}  # until when an earlier journal is kept, by its generation


class Piece(msgspec.Struct, frozen=True):
    """Some of the bytes of a frame, which can be larger than a message may be."""

    frame: int
    number: int
    count: int
    data: bytes


class Section(msgspec.Struct, frozen=True):
    """All the tables' rows for some units of one group. See cells.py."""

    group: str
    whole: bool  # whether these are the rows themselves, or their change since the frame before
    names: bytes  # a compressed MessagePack list
    mask: bytes
    steps: bytes


class DocumentChange(msgspec.Struct, frozen=True, array_like=True):
    kind: int  # indexes Layout.documents
    group: str
    unit: str
    value: bytes | None  # None deletes it


class Frame(msgspec.Struct, frozen=True):
    """One commit."""

    gone: list[tuple[str, str]]  # the groups and names of expired units
    sections: list[Section]
    documents: list[DocumentChange]


def encode_key(owner: Owner, part: int | str) -> bytes:
    return msgspec.msgpack.encode((owner, part))


def decode_key(key: bytes) -> tuple[Owner, int | str] | None:
    """None for a key of another format."""
    try:
        return msgspec.msgpack.decode(key, type=tuple[Owner, int | str])
    except msgspec.DecodeError:
        return None
