"""fleet-monitor. The names in ``__all__`` are the public Python interface; the submodules are internal."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from monitor.intervals.estimator import BootstrapIntervalRegressor

__all__ = ["BootstrapIntervalRegressor"]


def __getattr__(name: str) -> Any:
    # Imported on first use, because scikit-learn takes a second that the command line should not pay.
    if name == "BootstrapIntervalRegressor":
        from monitor.intervals.estimator import BootstrapIntervalRegressor

        return BootstrapIntervalRegressor
    raise AttributeError(f"module 'monitor' has no attribute {name!r}")
