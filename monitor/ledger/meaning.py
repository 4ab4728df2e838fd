"""Which settings give the detector's state its meaning."""

from monitor.settings import Settings


def residual_meaning(settings: Settings, target: str) -> object:
    """Residuals are comparable for as long as the same features predict the target, in the same conditions."""
    active_when = sorted(settings.records.active_when.items())
    conditions = [(name, own.above, own.below, *sorted(map(str, own.equals))) for name, own in active_when]
    return [settings.target(target).inputs, conditions, *sorted(settings.target(target).turns.items())]
