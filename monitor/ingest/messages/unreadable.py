"""Why bytes gave no record."""

_LONGEST_DETAIL = 400


class Unreadable(Exception):
    """A message, or a part of one, that becomes a dead letter. ``reason`` is one of REFUSAL_REASONS."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail[:_LONGEST_DETAIL])
        self.reason = reason
        self.detail = detail[:_LONGEST_DETAIL]

    @staticmethod
    def too_deep(nesting: int) -> "Unreadable":
        return Unreadable("too_deep", f"nested deeper than limits.nesting ({nesting})")
