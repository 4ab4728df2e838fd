"""What `fit` prints: a row for each field, with its tolerance, and what the fit found in its own history."""

import logging
from collections.abc import Sequence

from monitor.diagnose.wander import least_tolerance, usual_range, wander_of
from monitor.model import Model
from monitor.report import terminal
from monitor.report.self_check import self_check_lines
from monitor.settings import FieldSettings, Settings
from monitor.text import listed, rounded

log = logging.getLogger(__name__)

_UNWATCHED = 0.5  # of the usual range; so large an error shows in the raw readings
_LEAST_SHARE_OF_READING = 0.05  # that such a tolerance must be too, since a steady field has hardly any range
_HEADER = ["Field", "Tolerance", "Usual range", "Error bound", "Records", "Left out", "Units", "Learner"]


def print_fit(models: Sequence[Model], settings: Settings) -> None:
    """The tolerances are the typical unit's. It warns of those that leave a field in effect unwatched."""
    judging = [model for model in models if model.baseline]
    rows = [*(_target_row(model, settings) for model in models), *_feature_rows(judging, settings)]
    terminal.stdout().print(terminal.table(_HEADER, rows, numeric=(2, 3, 4, 5, 6)))
    sentences = ["The error bound is on the mean absolute error, over many cycles in conditions like these."]
    if settings.alerts.tolerance_factor != 1:
        sentences.append(f"alerts.tolerance_factor multiplies each tolerance by {settings.alerts.tolerance_factor:g}.")
    if unlike := sorted({model.target for model in models if model.encoding.unlike}):
        how = "so each is judged on its own past alone"
        sentences.append(f"Units differ far more than each varies in {listed(unlike)}, {how}.")
    for sentence in (*sentences, *self_check_lines(models, settings)):
        print(terminal.printable(sentence))
    too_wide = [text for model in judging if (text := _too_wide(model, settings.field(model.target)))]
    if too_wide:
        log.warning(
            "In effect unwatched, since the tolerance is over half of the usual range: %s. "
            "Give such a field better features, or set its `tolerance`.",
            listed(too_wide, most=8),
        )


def _target_row(model: Model, settings: Settings) -> list[object]:
    origin = model.provenance
    tolerance = "no verdicts"
    if model.baseline:
        tolerance = _described(settings.field(model.target), rounded(wander_of(model).tolerance))
    sizes = rounded(usual_range(model, -1)), f"{model.risk_bound:.4g}"
    return [
        model.key,
        tolerance,
        *sizes,
        f"{origin.records:,}",
        f"{origin.screened_out:,}",
        f"{origin.units:,}",
        origin.learner,
    ]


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
