"""Which settings give the detector's state its meaning."""

from monitor.settings import Settings


def residual_meaning(settings: Settings, target: str) -> object:
    """Residuals are comparable for as long as the same features predict the target, in the same conditions."""
    conditions = sorted((name, own.above, own.below) for name, own in settings.records.active_when.items())
    return [settings.target(target).inputs, conditions]
