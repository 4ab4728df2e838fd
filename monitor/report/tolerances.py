"""What `fit` says of each field's tolerance."""

import logging
from collections.abc import Sequence

from monitor.diagnose.wander import least_tolerance, usual_range, wander_of
from monitor.model import Model
from monitor.report import terminal
from monitor.settings import FieldSettings, Settings
from monitor.text import listed, rounded

log = logging.getLogger(__name__)

_UNWATCHED = 0.5  # of the usual range; so large an error shows in the raw readings
_LEAST_SHARE_OF_READING = 0.05  # that such a tolerance must be too, since a steady field has hardly any range


def print_tolerances(models: Sequence[Model], settings: Settings) -> None:
    """Of the typical unit. It warns of those that are so wide that the field is in effect unwatched."""
    judging = [model for model in models if model.baseline]
    if not judging:
        return
    rows = [*(_target_row(model, settings) for model in judging), *_feature_rows(judging, settings)]
    terminal.stdout().print(terminal.table(["Field", "Tolerance", "Usual range"], rows, (2,)))
    too_wide = [text for model in judging if (text := _too_wide(model, settings.field(model.target)))]
    if too_wide:
        log.warning(
            "In effect unwatched, since the tolerance is over half of the usual range: %s. "
            "Give such a field better features, or set its `tolerance`.",
            listed(too_wide, most=8),
        )


def _target_row(model: Model, settings: Settings) -> list[object]:
    default = rounded(wander_of(model).tolerance)
    return [model.key, _described(settings.field(model.target), default), rounded(usual_range(model, -1))]


def _feature_rows(models: Sequence[Model], settings: Settings) -> list[list[object]]:
    """Of the numeric features that are no targets too."""
    targets = {target.name for target in settings.targets}
    rows: dict[str, list[object]] = {}
    for model in models:
        target = settings.target(model.target)
        for place, name in enumerate(target.features):
            if name in targets or name in target.text_features:
                continue
            is_shared = name in model.cross_check.shared
            default = f"{rounded(least_tolerance(model, place))}, shared" if is_shared else "by its effect"
            rows[name] = [name, _described(settings.field(name), default), rounded(usual_range(model, place))]
    return list(rows.values())


def _too_wide(model: Model, field: FieldSettings) -> str | None:
    """The target, with its tolerance and its range, if it is in effect unwatched."""
    reading = abs(float(model.cross_check.usual_load))
    width = usual_range(model, -1)
    tolerance = wander_of(model).tolerance
    if field.tolerance:
        tolerance = min(field.tolerance.against(side, reading) for side in (1, -1))
    if field.alert and tolerance > max(_UNWATCHED * width, _LEAST_SHARE_OF_READING * reading):
        return f"{model.key} ({rounded(tolerance)} of {rounded(width)})"
    return None


def _described(field: FieldSettings, default: str) -> str:
    if not field.alert:
        return "never alerts"
    if field.tolerance is None:
        return default
    sides = {side: f"{amount:g}" if isinstance(amount, float) else amount for side, amount in field.tolerance if amount}
    if field.tolerance.above == field.tolerance.below:
        return f"{sides['above']}, as set"
    return ", ".join(f"{amount} {side}" for side, amount in sides.items()) + ", as set"
