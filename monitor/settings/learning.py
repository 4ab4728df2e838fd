"""The sections that say what is checked, how models are fitted, and when a verdict opens."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    PrivateAttr,
    model_validator,
)

from monitor.settings.values import Duration, Name, Section

# A target with `memory` has one average of each feature for each of these. ingest/records/memory.py has their lengths.
MEMORY_SPANS = ("short", "medium", "long")


def average_name(field: str, span: str) -> str:
    return f"{field} ({span} average)"


class Target(Section):
    name: Name
    # Sorted, so that their order in the file changes no model and no state.
    features: Annotated[list[Name], AfterValidator(sorted)] = Field(min_length=1, max_length=63)
    alpha: float = Field(default=0.01, ge=1e-5, le=0.5)
    memory: bool = False
    # What other sections say of its fields. Settings fills these in.
    _turns: dict[str, float] = PrivateAttr(default_factory=dict)
    _text_features: list[str] = PrivateAttr(default_factory=list)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if repeated := [name for name in self.fields if self.fields.count(name) > 1]:
            raise ValueError(f"{repeated[0]!r} stands twice among the target and its features")
        return self

    def knowing(self, turns: dict[str, float], text_fields: list[str]) -> Self:
        copy = self.model_copy()
        copy._turns = {name: turns[name] for name in self.fields if name in turns}
        copy._text_features = [name for name in self.features if name in text_fields]
        return copy

    @property
    def turns(self) -> dict[str, float]:
        """For each of its fields that is an angle, a full turn."""
        return self._turns

    @property
    def text_features(self) -> list[str]:
        return self._text_features

    @property
    def fields(self) -> list[str]:
        """The fields that are read for this target: its features, then itself."""
        return [*self.features, self.name]

    @property
    def inputs(self) -> list[str]:
        """The model's input columns: the features, then with `memory` their averages, span by span."""
        spans = MEMORY_SPANS if self.memory else ()
        return [*self.features, *(average_name(feature, span) for span in spans for feature in self.features)]

    def readings(self, values: np.ndarray) -> np.ndarray:
        """From columns of the ``inputs`` and the target to those of the ``fields``, without the averages."""
        return np.delete(values, slice(len(self.features), len(self.inputs)), axis=1) if self.memory else values

    @property
    def input_fields(self) -> list[str]:
        """For each of the ``inputs``, the field that it is or that it averages."""
        return self.features * (len(self.inputs) // len(self.features))


class ModelSettings(Section):
    learner: str = "auto"
    parameters: dict[str, Any] = {}
    method: Literal["calibrated", "plain"] = "calibrated"
    n_bootstrap: int = Field(default=30, ge=2, le=1000)
    seed: int = Field(default=0, ge=0, lt=2**32)

    @property
    def recipe(self) -> str:
        """All that says how a model is made, but for the seed."""
        return repr(self.model_dump(exclude={"seed"}))


class Training(Section):
    enabled: bool = True
    every: Duration = 7 * 86400
    every_records: int | None = Field(default=None, ge=100)
    warmup_records: int = Field(default=10_000, ge=100)
    sample_records: int = Field(default=100_000, ge=1000)
    processes: int = Field(default=1, ge=1)
    timeout: Duration = 3600

    @model_validator(mode="after")
    def _warmup_fits(self) -> Self:
        if self.warmup_records > self.sample_records:
            raise ValueError("warmup_records is more than sample_records, so the warm-up could never end")
        return self


class Verdicts(Section):
    false_per_1000_hours: float = Field(default=0.1, gt=0, le=1000)
    clear_after: Duration = 1800
    recent: Duration = 8 * 3600
