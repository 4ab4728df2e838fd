"""The events that the daemon publishes, as JSON-ready dicts. docs/events.md describes them."""

from hashlib import blake2b
from typing import Any

from monitor.detect.verdicts import Change
from monitor.ingest.times import iso
from monitor.state import Key

EVENT_FORMAT = 1

_VERDICT_TYPES = {"opened": "verdict_opened", "updated": "verdict_updated", "closed": "verdict_closed"}


def event(kind: str, identity: tuple[Any, ...], key: Key, **fields: Any) -> dict[str, Any]:
    """The id follows from what happened, so a repeated delivery has the same one."""
    digest = blake2b(repr((kind, *key, *identity)).encode(), digest_size=12).hexdigest()
    return {
        "format": EVENT_FORMAT,
        "id": digest,
        "type": kind,
        "target": key.target,
        "group": key.group or None,
        **fields,
    }


def verdict_event(change: Change, suspects: list[str]) -> dict[str, Any]:
    return event(
        _VERDICT_TYPES[change.kind],
        (change.unit, change.since, change.time, change.reason, change.basis),
        change.key,
        unit=change.unit,
        time=iso(change.time),
        reason=change.reason,
        basis=change.basis,
        opened=iso(change.opened),
        since=iso(change.since),
        deviation=change.deviation,
        suspects=suspects,
        **({"cause": change.cause} if change.cause else {}),
    )
