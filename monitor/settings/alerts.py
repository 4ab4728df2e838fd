"""The settings that say which faults are worth an alert. No model and no state rests on them."""

import math
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, model_validator

from monitor.settings.values import Duration, Number, Section


def _amount(value: Any) -> float | str:
    """A positive number, or a percentage such as "1%"."""
    is_share = isinstance(value, str) and value.strip().endswith("%")
    try:
        number = float(value.strip().removesuffix("%") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(value, bool) or not 0 < number < math.inf:
        raise ValueError(
            'expected a number above 0, a share of the reading such as "1%", or a table such as { above = 5 }'
        )
    return f"{number:g}%" if is_share else number


Amount = Annotated[float | str, PlainValidator(_amount)]


class Tolerance(Section):
    """The smallest rise and fall that are worth an alert. A side without one never alerts."""

    above: Amount | None = None
    below: Amount | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_for_both(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return value
        return {"above": _amount(value), "below": value}

    @model_validator(mode="after")
    def _has_a_side(self) -> Self:
        if self.above is None and self.below is None:
            raise ValueError("expected `above`, `below` or both. For no alerts at all, set alert = false")
        return self

    def against(self, error: float, expected: float) -> float:
        """In the field's units, for an ``error`` of that sign where the field should read ``expected``."""
        amount = self.above if error > 0 else self.below
        if isinstance(amount, str):
            return float(amount.removesuffix("%")) / 100 * abs(expected)
        return math.inf if amount is None else amount


class Limit(Section):
    """Readings that a field must not pass."""

    above: Number | None = None
    below: Number | None = None

    @model_validator(mode="before")
    @classmethod
    def _names_its_side(cls, value: Any) -> Any:
        if not isinstance(value, dict) or not any(side is not None for side in value.values()):
            raise ValueError("expected a table such as { above = 90 } or { below = 2 }")
        return value

    @model_validator(mode="after")
    def _leaves_room(self) -> Self:
        if self.above is not None and self.below is not None and self.below >= self.above:
            raise ValueError("`below` must be less than `above`, or every reading would pass the limit")
        return self


class Alerts(Section):
    horizon: Duration = 14 * 86400
    tolerance_factor: Annotated[Number, Field(gt=0)] = 1
