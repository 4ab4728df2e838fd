"""fleet-monitor. The names in ``__all__`` are the public Python interface; the submodules are internal."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from monitor.errors import InputError
    from monitor.intervals.estimator import BootstrapIntervalRegressor
    from monitor.notebook.fleet_monitor import FleetMonitor
    from monitor.notebook.results import Evaluation, Result

__version__ = "0.4.0"
__all__ = ["BootstrapIntervalRegressor", "Evaluation", "FleetMonitor", "InputError", "Result"]

_HOMES = {
    "BootstrapIntervalRegressor": "intervals.estimator",
    "Evaluation": "notebook.results",
    "FleetMonitor": "notebook.fleet_monitor",
    "InputError": "errors",
    "Result": "notebook.results",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, because scikit-learn takes a second that the command line should not pay.
    if name in _HOMES:
        return getattr(import_module(f"monitor.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'monitor' has no attribute {name!r}")


def _moved_class(module: str, name: str) -> Any:
    if not name[:1].isupper():  # tools that look through all modules must not set off the import
        raise AttributeError(name)
    return getattr(import_module(module), name)


# A pickle names the module of each class, and release 0.1 had the estimator's parts under monitor.model.
for _name in ("estimator", "interval_table", "local_regression", "mlp", "network"):
    _old = sys.modules[f"monitor.model.{_name}"] = ModuleType(f"monitor.model.{_name}")
    vars(_old)["__getattr__"] = partial(_moved_class, f"monitor.intervals.{_name}")
