"""The `models` and `units` commands. They take effect through the daemon's stored commands."""

import json
import logging
import sys
import time
from itertools import compress
from pathlib import Path
from typing import Any

from monitor.commands.daemons import Daemon
from monitor.errors import InputError, did_you_mean
from monitor.ingest.files.maintenance_log import read_log
from monitor.ingest.times import iso
from monitor.maintenance import Entry
from monitor.model import Model
from monitor.report import terminal
from monitor.report.standings import Standing, ranked_units, standings
from monitor.report.standings import as_json as units_as_json
from monitor.store.models import read_models
from monitor.text import counted, listed
from monitor.training.controls import Action, Command, Controls
from monitor.workflows.reading import time_option

log = logging.getLogger(__name__)

_ENTRIES_IN_A_COMMAND = 100  # with the longest notes, they still fit in a message


def tell(daemon: Daemon, action: Action, confirmation: str, **arguments: Any) -> None:
    """Sends a command to the daemon. ``arguments`` are the fields of Command."""
    command = Command(action, **arguments)
    targets = [target.name for target in daemon.settings.targets]
    if command.target is not None and command.target not in targets:
        raise InputError(f"{command.target!r} is not a configured target.{did_you_mean(command.target, targets)}")
    daemon.send(command)
    print(terminal.printable(confirmation))


def _state(model: Model, controls: Controls) -> str:
    serving = controls.serving().get(model.key)
    if serving and serving.version == model.version:
        return "pinned" if model.version in controls.pins else "serving"
    return "rolled back" if model.version in controls.rolled_back else "kept"


def _describe(model: Model, controls: Controls) -> dict[str, Any]:
    return {
        "version": model.version,
        "target": model.target,
        "group": model.group or None,
        "state": _state(model, controls),
        "created": iso(int(model.created)),
        "learner": model.provenance.learner,
        "records": model.provenance.records,
        "units": model.provenance.units,
        "risk_bound": float(f"{model.risk_bound:.4g}"),
        "left_out": model.provenance.left_out,
    }


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        return ", ".join(value)
    return value or ""


def list_models(daemon: Daemon, directory: Path | None, as_json: bool) -> None:
    controls = Controls({own.version: own for own in read_models(directory)}) if directory else daemon.controls()
    rows = [_describe(model, controls) for _, model in sorted(controls.models.items())]
    if as_json:
        print(json.dumps({"models": rows, "refused": daemon.refused, "paused": controls.paused}))
        return
    if rows:
        header = [name.replace("_", " ").capitalize() for name in rows[0]]
        cells = ([_cell(value) for value in row.values()] for row in rows)
        terminal.stdout().print(terminal.table(header, cells))
    for version, why in daemon.refused.items():
        print(f"Model {version} is refused: {why}.")
    if not rows:
        print("There are no models yet.")
    if controls.paused:
        print("Learning is paused.")


def pin(daemon: Daemon, version: int) -> None:
    known = daemon.controls().models
    if version not in known:
        raise InputError(f"There is no model {version} that fits this configuration. There are: {sorted(known)}.")
    tell(daemon, "pin", f"Model {version} of {known[version].key} serves until it is unpinned.", version=version)


def rollback(daemon: Daemon, target: str | None, group: str | None) -> None:
    controls = daemon.controls()
    wish = Command("rollback", target=target, group=group)
    chosen = [model for key, model in controls.serving().items() if wish.concerns(key)]
    if len(chosen) != 1:
        raise InputError(f"{len(chosen)} serving models match. Choose one with --target and --group.")
    (model,) = chosen
    controls.obey(-1, Command("rollback", model.version))
    earlier = controls.serving().get(model.key)
    if earlier is None:
        raise InputError(f"Model {model.version} is the only one of {model.key}, so there is none to go back to.")
    tell(
        daemon,
        "rollback",
        f"Model {model.version} is withdrawn, and model {earlier.version} serves.",
        version=model.version,
    )


def list_units(daemon: Daemon, as_json: bool) -> None:
    views = daemon.views()
    if as_json:
        sys.stdout.buffer.write(units_as_json(standings(views)) + b"\n")
    else:
        terminal.print_fleet(views, daemon.controls().incidents)


def _known(daemon: Daemon, unit: str) -> Standing:
    entries = {entry.unit: entry for entry in standings(daemon.views())}
    if unit not in entries:
        raise InputError(f"The daemon knows no unit {unit!r}.{did_you_mean(unit, entries, most=3)}")
    return entries[unit]


def repaired(daemon: Daemon, unit: str, target: str | None, at: str | None) -> None:
    moment = time_option(daemon.settings, "--at", at)
    if moment is not None and moment > time.time():
        raise InputError(f"--at: {iso(moment)} is in the future.")
    _known(daemon, unit)
    if moment is None:
        tell(daemon, "repaired", f"{unit} is marked as repaired, and is judged anew.", unit=unit, target=target)
        return
    entry = Entry(unit, moment, moment, "Marked as repaired", target)
    confirmation = f"{unit} is marked as repaired at {iso(moment)}, and is judged anew."
    tell(daemon, "log", confirmation, unit=unit, target=target, end=moment, entries=[entry])


def import_log(daemon: Daemon, path: Path) -> None:
    given = read_log(daemon.settings, path)
    known = set(daemon.controls().log.entries)
    fleet = set(ranked_units(daemon.views()).names)
    for sentence in given.warnings(fleet):
        log.warning("%s", sentence)
    new = [entry for entry in given.entries if entry not in known]
    for start in range(0, len(new), _ENTRIES_IN_A_COMMAND):
        daemon.send(Command("log", entries=new[start : start + _ENTRIES_IN_A_COMMAND]))
    print(f"Entries imported: {len(new):,}. Known already: {len(given) - len(new):,}.")


def accept(daemon: Daemon, unit: str, target: str | None) -> None:
    _known(daemon, unit)
    tell(daemon, "accept", f"What {unit} reads now is its normal from here on.", unit=unit, target=target)


def forget(daemon: Daemon, pattern: str, dry_run: bool) -> None:
    """A unit's own name is never taken for a pattern."""
    fleet = sorted(set(ranked_units(daemon.views()).names))
    arguments: dict[str, Any] = {"units": [pattern]} if pattern in fleet else {"pattern": pattern}
    chosen = list(compress(fleet, Command("forget", **arguments).names(fleet)))
    if not chosen:
        raise InputError(f"The daemon knows no unit like {pattern!r}.{did_you_mean(pattern, fleet[:5000], most=3)}")
    which = f"{counted(len(chosen), 'unit')}: {listed(chosen, most=8)}."
    if dry_run:
        print(terminal.printable(f"This would forget {which}"))
    else:
        tell(daemon, "forget", f"Forgetting {which}", **arguments)


def exclude(daemon: Daemon, unit: str, start: str | None, end: str | None) -> None:
    since = time_option(daemon.settings, "--from", start)
    until = time_option(daemon.settings, "--to", end)
    latest = _known(daemon, unit).last_time
    if until is None:
        until = latest
    if since is not None and since > until:
        raise InputError(f"--from is later than {iso(until)}, the end of the range.")
    span = f"from {'the beginning' if since is None else iso(since)} to {iso(until)}"
    tell(daemon, "exclude", f"{unit} is left out of future training {span}.", unit=unit, start=since, end=until)
