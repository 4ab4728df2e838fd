"""The error that users are meant to read."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input or configuration. The message names the cause, and a command exits with 2."""


def did_you_mean(name: str, candidates: Iterable[str], most: int = 1) -> str:
    """A sentence with the nearest names, or nothing when none is near."""
    by_lower = {candidate.lower(): candidate for candidate in candidates}
    nearest = get_close_matches(name.lower(), by_lower, n=most, cutoff=0.5)
    return f" Did you mean {' or '.join(repr(by_lower[match]) for match in nearest)}?" if nearest else ""
