"""What operators' commands do to an engine's units."""

from collections.abc import Iterable

import numpy as np

from monitor.detect.verdicts import Change
from monitor.engine.step import Engine
from monitor.maintenance import Log
from monitor.training.controls import Command

_CAUSES = {"repaired": "repaired", "accept": "accepted"}


def carry_out(
    engine: Engine, log: Log, requests: Iterable[tuple[int, Command]], clock: float
) -> tuple[list[Change], list[tuple[str, str]]]:
    """Gives the engine the maintenance ``log``, and then the numbered ``requests``, of which some concern its units.

    Returns the verdicts that close, and the groups and names of the units that are removed. ``clock`` is the fleet's,
    in the records' time.
    """
    changes = []
    gone = []
    if engine.log is not log:
        engine.log = log
        changes += engine.catch_up_with_log(-np.inf)
    for _, command in requests:
        if command.action == "log":  # `units repaired --at` vouches for its own time
            changes += engine.catch_up_with_log(command.end or clock, command.unit)
        elif command.action in _CAUSES:
            changes += engine.restart_evidence(_CAUSES[command.action], command.unit or "", command.target)
        elif command.action == "forget":
            closed, forgotten = forget(engine, command)
            changes += closed
            gone += forgotten
    return changes, gone


def forget(engine: Engine, command: Command) -> tuple[list[Change], list[tuple[str, str]]]:
    return engine.forget(lambda units: command.names(units.names), "forgotten")
