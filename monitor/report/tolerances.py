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
    rows = []
    too_wide = []
    for model in [own for own in models if own.baseline]:
        default = wander_of(model).tolerance
        field = settings.field(model.target)
        reading = abs(float(model.cross_check.usual_load))
        width = usual_range(model, -1)
        tolerance = min(field.tolerance.against(side, reading) for side in (1, -1)) if field.tolerance else default
        if field.alert and tolerance > max(_UNWATCHED * width, _LEAST_SHARE_OF_READING * reading):
            too_wide.append(f"{model.key} ({rounded(tolerance)} of {rounded(width)})")
        rows.append([model.key, _described(field, rounded(default)), rounded(width)])
    features = {}
    for model in [own for own in models if own.baseline]:
        target = settings.target(model.target)
        for place, name in enumerate(target.features):
            if name not in [own.name for own in settings.targets] and name not in target.text_features:
                shared = f"{rounded(least_tolerance(model, place))}, shared" if name in model.cross_check.shared else ""
                tolerance_text = _described(settings.field(name), shared or "by its effect")
                features[name] = [name, tolerance_text, rounded(usual_range(model, place))]
    if rows:
        terminal.stdout().print(
            terminal.table(["Field", "Tolerance", "Usual range"], [*rows, *features.values()], (2,))
        )
    if too_wide:
        log.warning(
            "In effect unwatched, since the tolerance is over half of the usual range: %s. "
            "Give such a field better features, or set its `tolerance`.",
            listed(too_wide, most=8),
        )


def _described(field: FieldSettings, default: str) -> str:
    if not field.alert:
        return "never alerts"
    if field.tolerance is None:
        return default
    sides = {side: f"{amount:g}" if isinstance(amount, float) else amount for side, amount in field.tolerance if amount}
    if field.tolerance.above == field.tolerance.below:
        return f"{sides['above']}, as set"
    return ", ".join(f"{amount} {side}" for side, amount in sides.items()) + ", as set"
