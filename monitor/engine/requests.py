"""What an operator's command does to an engine's units."""

from monitor.detect.verdicts import Change
from monitor.engine.step import Engine
from monitor.training.controls import Command

_CAUSES = {"repaired": "repaired", "accept": "accepted"}


def carry_out(engine: Engine, command: Command, clock: float) -> tuple[list[Change], list[tuple[str, str]]]:
    """The verdicts that it closes, and the groups and names of the units that it removes.

    ``clock`` is the fleet's, in the records' time. A command that is not about units does nothing.
    """
    if command.action == "log":  # `units repaired --at` vouches for its own time
        return engine.catch_up_with_log(command.end or clock, command.unit), []
    if command.action in _CAUSES:
        return engine.restart_evidence(_CAUSES[command.action], command.unit or "", command.target), []
    if command.action == "forget":
        return engine.forget(lambda units: command.names(units.names), "forgotten")
    return [], []
