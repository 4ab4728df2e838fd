"""The command line. Each command imports its work when it runs, so that `monitor --help` is quick."""

import atexit
import gc
import io
import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

from monitor import __version__
from monitor.errors import InputError

if TYPE_CHECKING:
    from monitor.commands.daemons import Daemon
    from monitor.settings import Settings


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except EOFError as error:  # Typer takes it for the end of a prompt, and says only "Aborted!"
            raise RuntimeError(f"a file or a pipe has ended too soon: {error}") from error


app = typer.Typer(
    cls=_Commands,
    help="Finds the faulty sensor in a fleet. Results go to standard output, and logs to standard error.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
models = typer.Typer(help="List the models, and steer the learning of a running daemon.", no_args_is_help=True)
units = typer.Typer(help="List the units, and tell a running daemon about one.", no_args_is_help=True)
alerts = typer.Typer(help="List the alerts, and answer them.", no_args_is_help=True)
app.add_typer(alerts, name="alerts")
app.add_typer(models, name="models")
app.add_typer(units, name="units")

Config = Annotated[Path, typer.Option("--config", "-c", help="The TOML configuration.")]
Files = Annotated[
    list[Path],
    typer.Argument(metavar="FILE...", help="CSV, xlsx, JSON Lines, Parquet or MATLAB; gzip, zip or a folder too."),
]
ModelDirectory = Annotated[Path, typer.Option("--model", metavar="DIR", help="The model's directory.")]
OptionalModel = Annotated[Path | None, typer.Option("--model", metavar="DIR", help="A directory from `monitor fit`.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Records = Annotated[Path | None, typer.Option(metavar="OUT.csv", help="Write every record's interval and status.")]
Report = Annotated[Path | None, typer.Option(metavar="OUT.html", help="Write a self-contained report.")]
State = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder that keeps the state, in place of Kafka.")]
AlertId = Annotated[str, typer.Argument(metavar="ID", help="Of a diagnosis or an incident.")]
Note = Annotated[str, typer.Option(metavar="TEXT", help="Such as the number of a work order.")]
Target = Annotated[str | None, typer.Option(help="Only this target.")]
Group = Annotated[str | None, typer.Option(help="Only this group.")]
Aircraft = Annotated[int, typer.Option(min=8, max=100_000, help="The size of the fleet.")]
Speed = Annotated[float, typer.Option(min=0.01, help="Simulated seconds in one real second.")]


def _settings(config: Path) -> "Settings":
    from monitor.service.logs import configure_logging
    from monitor.settings import load_settings

    configure_logging()
    settings = load_settings(config)
    configure_logging(settings.log.level, settings.log.format == "json")
    return settings


def _daemon(config: Path, state: Path | None) -> "Daemon":
    from monitor.commands.daemons import daemon_of

    return daemon_of(_settings(config), state)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"fleet-monitor {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
def demo(aircraft: Aircraft = 40, speed: Speed = 120, seed: int = 0) -> None:
    """Run the daemon on a simulated fleet, with no broker and no configuration."""
    from monitor.commands.demo import run_demo
    from monitor.simulate.airline import CONFIG

    run_demo(_settings(CONFIG), aircraft, speed, abs(seed))


@app.command()
def init(
    files: Annotated[list[Path] | None, typer.Argument(metavar="[FILE...]", help="History, as for `fit`.")] = None,
    topic: Annotated[str | None, typer.Option(metavar="NAME", help="Sample this topic, in place of files.")] = None,
    bootstrap_servers: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="The topic's brokers.")] = None,
    registry_url: Annotated[str | None, typer.Option(metavar="URL", help="The topic's schema registry.")] = None,
    schema_file: Annotated[Path | None, typer.Option(metavar="FILE", help="Its schema, without a registry.")] = None,
) -> None:
    """Print a configuration proposed from files, or from the latest messages of a topic."""
    if bool(files) == bool(topic) or (files and (bootstrap_servers or registry_url or schema_file)):
        raise InputError("Give either files, or --topic and its options.")
    from monitor.propose.build import propose
    from monitor.service.logs import configure_logging
    from monitor.workflows.progress import stages

    configure_logging()
    with stages() as progress:
        if files:
            text = propose(files, on_progress=progress.show)
        else:
            from monitor.commands.init_topic import propose_from_topic

            kafka = {"topic": topic, "bootstrap_servers": bootstrap_servers}
            text = propose_from_topic(kafka, {"registry_url": registry_url, "schema_file": schema_file}, progress.show)
    sys.stdout.buffer.write(text.encode())


@app.command()
def fit(
    config: Config,
    model: ModelDirectory,
    files: Files,
    history: Annotated[bool, typer.Option(help="Keep a sample of real records with the model, for retraining.")] = True,
) -> None:
    """Train on history. Over an earlier model, only the targets whose settings or data have changed."""
    from monitor.commands import offline

    offline.fit(_settings(config), model, files, history)


@app.command()
def score(
    config: Config,
    model: ModelDirectory,
    files: Files,
    as_json: AsJson = False,
    records: Records = None,
    report: Report = None,
    state: State = None,
) -> None:
    """Score files with a fixed model, and print the fleet's ranking. With --state, go on from the last run."""
    from monitor.commands import offline

    offline.score(_settings(config), model, files, offline.Outputs(as_json, records, report), state)


@app.command()
def backtest(
    config: Config,
    files: Files,
    model: OptionalModel = None,
    as_json: AsJson = False,
    records: Records = None,
    report: Report = None,
) -> None:
    """Replay history in time order, retraining as the daemon would."""
    from monitor.commands import offline

    offline.backtest(_settings(config), model, files, offline.Outputs(as_json, records, report))


@app.command()
def evaluate(
    config: Config,
    files: Files,
    split: Annotated[str | None, typer.Option(metavar="TIME", help="By default, the middle of the history.")] = None,
    as_json: AsJson = False,
    report: Report = None,
    cache: Annotated[Path | None, typer.Option(metavar="DIR", help="Reuse there what has not changed.")] = None,
    retrain: Annotated[bool, typer.Option("--retrain", help="Retrain on the way, as the daemon would.")] = False,
) -> None:
    """Fit on the earlier part of a history, and tell what would have been found in the rest."""
    from monitor.commands import offline
    from monitor.workflows.evaluating import Options

    offline.evaluate(_settings(config), files, Options(split, retrain, cache), offline.Outputs(as_json, None, report))


@app.command()
def run(
    config: Config,
    paths: Annotated[list[Path] | None, typer.Argument(metavar="[FILE...]", hidden=True)] = None,
    model: OptionalModel = None,
    pin: Annotated[bool, typer.Option("--pin", help="Serve the --model for good, and never retrain.")] = False,
    files: Annotated[bool, typer.Option("--files", help="Read the files that follow, not Kafka.")] = False,
    exit_when_done: Annotated[bool, typer.Option("--exit-when-done", help="Stop at the end of the --files.")] = False,
    follow: Annotated[bool, typer.Option("--follow", help="Take the --files as they arrive. Needs --state.")] = False,
    state: State = None,
) -> None:
    """Run the daemon, on Kafka or on files."""
    # Until the daemon is up, it has no work to finish. An exception could be lost in the compiler's callbacks.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    from monitor.commands import online

    if files != bool(paths) or ((exit_when_done or follow or state) and not files):
        raise InputError("To run on files, give --files and then the files.")
    if pin and not model:
        raise InputError("--pin needs --model.")
    if follow and (exit_when_done or not state):
        raise InputError("--follow needs --state, and is never done.")
    on_files = online.OnFiles(paths, exit_when_done, follow, state) if paths else None
    online.run(config, _settings(config), model, pin, on_files)


@app.command()
def send(config: Config, files: Files) -> None:
    """Publish the configured fields of files to the input topic, keyed by unit."""
    from monitor.commands import online

    online.send(_settings(config), files)


@app.command()
def simulate(config: Config, aircraft: Aircraft = 40, speed: Speed = 20, seed: int = 0) -> None:
    """Publish the demo's simulated fleet to the input topic, until interrupted."""
    from monitor.commands.demo import publish_simulation

    publish_simulation(_settings(config), aircraft, speed, abs(seed))


@app.command()
def check(config: Config, model: OptionalModel = None) -> None:
    """Check a configuration, with its broker, its topics and their latest messages."""
    from monitor.commands import online

    online.check(_settings(config), model)


@app.command()
def report(
    config: Config,
    out: Annotated[Path, typer.Argument(metavar="[OUT.html]", help="The file to write.")] = Path("report.html"),
    start: Annotated[str | None, typer.Option("--from", metavar="TIME", help="By default, 30 days before.")] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="A date counts whole. By default, the latest record.")
    ] = None,
    state: State = None,
) -> None:
    """Write one file on the alerts of some time: by unit and field, what became of them, and what is still open."""
    from monitor.commands.period_report import write_report

    write_report(_daemon(config, state), start, end, out)


@models.command("list")
def list_models(config: Config, model: OptionalModel = None, as_json: AsJson = False, state: State = None) -> None:
    """List the models of the daemon, or of a --model directory."""
    from monitor.commands import operate

    operate.list_models(_daemon(config, state), model, as_json)


@models.command()
def pin(config: Config, version: int, state: State = None) -> None:
    """Serve this version until it is unpinned."""
    from monitor.commands import operate

    operate.pin(_daemon(config, state), version)


@models.command()
def unpin(
    config: Config, version: Annotated[int | None, typer.Argument(help="By default, all.")] = None, state: State = None
) -> None:
    """Serve the newest model again."""
    from monitor.commands import operate

    operate.tell(_daemon(config, state), "unpin", "The newest model serves.", version=version)


@models.command()
def rollback(config: Config, target: Target = None, group: Group = None, state: State = None) -> None:
    """Withdraw the serving model, so that the one before it serves."""
    from monitor.commands import operate

    operate.rollback(_daemon(config, state), target, group)


@models.command()
def pause(config: Config, state: State = None) -> None:
    """Stop retraining."""
    from monitor.commands import operate

    operate.tell(_daemon(config, state), "pause", "Learning is paused.")


@models.command()
def resume(config: Config, state: State = None) -> None:
    """Retrain on schedule again."""
    from monitor.commands import operate

    operate.tell(_daemon(config, state), "resume", "Learning goes on.")


@models.command()
def retrain(config: Config, target: Target = None, group: Group = None, state: State = None) -> None:
    """Retrain now. The new model must still pass the gate."""
    from monitor.commands import operate

    operate.tell(_daemon(config, state), "retrain", "A retrain is requested.", target=target, group=group)


@units.command("list")
def list_units(config: Config, as_json: AsJson = False, state: State = None) -> None:
    """Rank the whole fleet, across all instances."""
    from monitor.commands import operate

    operate.list_units(_daemon(config, state), as_json)


@units.command()
def repaired(
    config: Config,
    unit: str,
    target: Target = None,
    at: Annotated[str | None, typer.Option(metavar="TIME", help="Make it an entry of the maintenance log.")] = None,
    state: State = None,
) -> None:
    """Close the unit's verdicts, and judge it anew."""
    from monitor.commands import operate

    operate.repaired(_daemon(config, state), unit, target, at)


@units.command("import")
def import_log(
    config: Config,
    file: Annotated[Path, typer.Argument(help="With the columns of [maintenance].")],
    state: State = None,
) -> None:
    """Give a maintenance log to the daemon. Entries that it has already change nothing."""
    from monitor.commands import operate

    operate.import_log(_daemon(config, state), file)


@units.command()
def accept(config: Config, unit: str, target: Target = None, state: State = None) -> None:
    """Make the unit's present level its normal one, for its intervals too."""
    from monitor.commands import operate

    operate.accept(_daemon(config, state), unit, target)


@units.command()
def forget(
    config: Config,
    pattern: Annotated[str, typer.Argument(help="A unit, or a pattern such as 'test-*'.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say which units it matches.")] = False,
    state: State = None,
) -> None:
    """Remove units, with all that is known about them."""
    from monitor.commands import operate

    operate.forget(_daemon(config, state), pattern, dry_run)


@units.command()
def exclude(
    config: Config,
    unit: str,
    start: Annotated[
        str | None, typer.Option("--from", help="A time as in the records. By default, the beginning.")
    ] = None,
    end: Annotated[str | None, typer.Option("--to", help="By default, its latest record.")] = None,
    state: State = None,
) -> None:
    """Leave a time range of the unit out of all future training."""
    from monitor.commands import operate

    operate.exclude(_daemon(config, state), unit, start, end)


@alerts.command("list")
def list_alerts(
    config: Config,
    everything: Annotated[bool, typer.Option("--all", help="Notices and closed ones too.")] = False,
    as_json: AsJson = False,
    state: State = None,
) -> None:
    """List the open alerts with their ids: first those that need action, the worst first."""
    from monitor.commands import alerts

    alerts.list_alerts(_daemon(config, state), everything, as_json)


@alerts.command()
def ack(config: Config, alert: AlertId, note: Note = "", state: State = None) -> None:
    """It is known. It stays out of training, and notifies again only if its severity rises."""
    from monitor.commands import alerts

    alerts.answer(_daemon(config, state), alert, "acknowledged", note)


@alerts.command()
def dismiss(config: Config, alert: AlertId, note: Note = "", state: State = None) -> None:
    """It is harmless. This field of this unit is quiet until its error has doubled."""
    from monitor.commands import alerts

    alerts.answer(_daemon(config, state), alert, "dismissed", note)


@alerts.command()
def reopen(config: Config, alert: AlertId, note: Note = "", state: State = None) -> None:
    """Take back an acknowledgement or a dismissal."""
    from monitor.commands import alerts

    alerts.answer(_daemon(config, state), alert, "open", note)


def _on_unraisable(lost: Any) -> None:
    """Python drops an exception that is raised in a finaliser, and the compiler runs many. Ctrl-C must still work."""
    if isinstance(lost.exc_value, KeyboardInterrupt):
        os._exit(128 + signal.SIGINT)
    sys.__unraisablehook__(lost)


def main() -> None:
    sys.unraisablehook = _on_unraisable
    # The matrices are small, so BLAS threads only spin. This must be said before NumPy loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a unit's name may not fit the locale
    # Loading the libraries makes a great many objects and no garbage, and so does taking them apart at the end.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="monitor")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
