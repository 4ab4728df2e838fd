"""Walks through Avro messages in compiled code: it checks each, and notes where the wanted values are.

fastavro trusts the lengths in a message, so a damaged one could make it loop or allocate without end. It is given only
messages that have passed here. For most schemas, what is noted on the way makes it unnecessary.
"""

from typing import Any

import numpy as np

from monitor.stats.compiled import array, compiled, inlined, scalar

# The kinds of node. A boolean, a float, a double and a null are FIXED, with their sizes.
LONG, ENUM, FIXED, BYTES, UNION, RECORD, ARRAY, MAP = range(8)

# What became of a message.
INTACT, DAMAGED, TOO_DEEP = range(3)

NODE = np.dtype(
    [
        ("kind", "i8"),
        ("size", "i8"),  # bytes of FIXED, the most of BYTES if not 0, symbols of ENUM, or children
        ("first_child", "i8"),  # an index into `children`
        ("slot", "i8"),  # where its value is noted, or -1
    ]
)

_LONGEST_VARINT = 10


@inlined
def _read_long(data: np.ndarray, at: int, end: int) -> tuple[int, int]:
    """A zigzag varint and the position after it, which is past ``end`` if it is cut short."""
    bits: Any = 0
    for index in range(min(_LONGEST_VARINT, end - at)):
        byte = np.int64(data[at + index])
        bits |= (byte & 0x7F) << (7 * index)
        if byte < 0x80:
            return ((bits >> 1) & 0x7FFFFFFFFFFFFFFF) ^ -(bits & 1), at + index + 1
    return 0, end + 1


@inlined
def _skip_bytes(data: np.ndarray, at: int, end: int) -> tuple[int, int]:
    """The length of a string, and the position after it."""
    length, at = _read_long(data, at, end)
    if length < 0 or length > end - at:
        return 0, end + 1
    return length, at + length


@inlined
def _read_scalar(data: np.ndarray, at: int, end: int, kind: int, size: int) -> tuple[int, int, int]:
    """The value, its length and the position after it. The value is a number, a float's bits, or where text starts."""
    if kind == BYTES:
        length, at = _skip_bytes(data, at, end)
        return at - length, length, end + 1 if 0 < size < length else at
    if kind == FIXED:
        bits: Any = 0
        if size <= min(8, end - at):
            for index in range(size):
                bits |= np.int64(data[at + index]) << (8 * index)
        return bits, size, at + size
    number, at = _read_long(data, at, end)
    if kind == ENUM and not 0 <= number < size:
        return 0, 0, end + 1
    return number, 0, at


@inlined
def _read_block_count(data: np.ndarray, at: int, end: int) -> tuple[int, int]:
    """Arrays and maps come in blocks. A negative count is followed by the block's size in bytes."""
    count, at = _read_long(data, at, end)
    if count < 0:
        count = -count
        _, at = _read_long(data, at, end)
    if count < 0:  # the one number that has no opposite
        return 0, end + 1
    return count, at


@compiled(
    array(NODE),
    array("i8"),
    array("u1"),
    array("i8"),
    array("i8"),
    scalar("i8"),
    array("i8", 2),
    array("i8", 2),
    array("i1"),
)
def scan(
    nodes: np.ndarray,
    children: np.ndarray,
    data: np.ndarray,
    ends: np.ndarray,
    most_values: np.ndarray,
    nesting: int,
    values: np.ndarray,
    lengths: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """``data`` holds the messages one after another, and none is read beyond its end. Node 0 is the schema's root.

    Fills ``outcomes`` (message,), and ``values`` and ``lengths`` (slot, message) for the slots that a message has.
    """
    open_node = np.empty(nesting, np.int64)  # the records, arrays and maps that have begun and not ended
    progress = np.empty(nesting, np.int64)  # a record's fields done, or the items left in a block
    for message in range(len(ends)):
        at = ends[message - 1] if message else 0
        end = ends[message]
        outcomes[message] = DAMAGED
        node = 0
        depth = 0
        for _ in range(most_values[message]):
            own = nodes[node]
            if own["kind"] == UNION:
                branch, at = _read_long(data, at, end)
                if at > end or not 0 <= branch < own["size"]:
                    break
                node = children[own["first_child"] + branch]
                own = nodes[node]
            if own["kind"] < UNION:
                value, length, at = _read_scalar(data, at, end, own["kind"], own["size"])
                if own["slot"] >= 0:
                    values[own["slot"], message] = value
                    lengths[own["slot"], message] = length
            elif depth == nesting:
                outcomes[message] = TOO_DEEP
                break
            else:
                open_node[depth] = node
                progress[depth] = 0
                depth += 1

            # Go on to the next value, closing whatever has ended.
            while depth and at <= end:
                top = depth - 1
                parent = nodes[open_node[top]]
                if parent["kind"] == RECORD:
                    if progress[top] < parent["size"]:
                        node = children[parent["first_child"] + progress[top]]
                        progress[top] += 1
                        break
                else:
                    if progress[top] == 0:
                        progress[top], at = _read_block_count(data, at, end)
                    if progress[top] > 0:
                        if parent["kind"] == MAP:
                            _, at = _skip_bytes(data, at, end)
                        node = children[parent["first_child"]]
                        progress[top] -= 1
                        break
                depth -= 1
            if at > end or depth == 0:
                if at == end:
                    outcomes[message] = INTACT
                break
