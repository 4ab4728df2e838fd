"""Two instances of an earlier release are replaced, by the steps in docs/runbook.md. It needs the git history."""

import json
from pathlib import Path

import msgspec

from benchmarks.common import check_out
from benchmarks.faults import AIRCRAFT, QUICK, Feeder, drain, fly, shared_out, units_of
from monitor.kafka.publish import as_records
from tools.daemon import Daemon, Deployment, as_messages, wait_for

FIRST = "646360e"  # release 0.1
SECOND = "222f083"  # release 0.2
THIRD = "7f12b49"  # release 0.3


def _run(deployment: Deployment, *words: object, source: Path | None = None) -> str:
    result = deployment.command(*words, source=source)
    assert result.returncode == 0, result.stderr
    return result.stdout


def _units(deployment: Deployment, source: Path | None = None) -> dict[str, dict]:
    listed = json.loads(_run(deployment, "units", "list", "--json", source=source))
    return {entry["unit"]: entry for entry in listed["units"]}


def _totals(units: dict[str, dict]) -> dict[str, tuple]:
    return {name: (entry["scored"], entry["flagged"], entry["cycles"]) for name, entry in units.items()}


def _open_verdicts(units: dict[str, dict]) -> set[tuple]:
    return {(name, entry["reason"], entry["since"]) for name, entry in units.items() if entry["reason"]}


def _flagged(deployment: Deployment) -> list[tuple]:
    return sorted((event["unit"], event["time"]) for event in deployment.events("flagged"))


def _start_pair(deployment: Deployment, *arguments: object, source: Path | None = None) -> list[Daemon]:
    pair = [deployment.start(*arguments, source=source).ready() for _ in range(2)]
    wait_for(lambda: shared_out(*pair), "each instance to hold part of the fleet")
    return pair


def upgrade(broker: str, directory: Path, commit: str, records: int, one_by_one: bool) -> str:
    release = check_out(commit, directory / "release")
    messages = as_messages(fly(records), QUICK)
    history = directory / "history.jsonl"
    history.write_bytes(b"\n".join(map(msgspec.json.encode, as_records(fly(60_000, seed=0, faulty=()), QUICK))))
    model = directory / "released-model"
    options = {"partitions": 4, "session_timeout": 10}
    with (
        Deployment(broker, directory, QUICK, kafka=options) as deployment,
        Deployment(broker, directory, QUICK, kafka=options) as never_upgraded,
    ):
        _run(deployment, "fit", "--model", model, history, source=release)
        never_upgraded.produce(messages)
        reference = never_upgraded.start("--model", model, "--pin", source=release)
        drain(never_upgraded, records)
        assert reference.stop() == 0

        feeder = Feeder(deployment, messages, parts=8)
        for _ in range(4):
            feeder.feed()
        deployment.start("--model", model, source=release).wait_total("monitor_trainer", 1)
        _run(deployment, "models", "pin", 1, source=release)
        old = [deployment.daemons[0], deployment.start("--model", model, source=release).ready()]
        wait_for(lambda: shared_out(*old), "each instance to hold part of the fleet")
        drain(deployment, feeder.sent)
        verdicts = _open_verdicts(_units(deployment, release))
        assert verdicts, "the release has no verdict to hand over"
        assert _open_verdicts(_units(deployment)) == verdicts

        new = []
        for daemon in old:
            feeder.feed()
            assert daemon.stop() == 0, daemon.log
            if one_by_one:
                new.append(deployment.start().ready())
        new = new or _start_pair(deployment)
        wait_for(lambda: shared_out(*new), "each instance to hold part of the fleet")
        feeder.feed()
        drain(deployment, feeder.sent)
        assert [daemon.stop() for daemon in new] == [0, 0]

        # There is no way back: the release refuses the new state, and leaves it as it is.
        before = _units(deployment)
        refusing = deployment.start(source=release)
        assert refusing.process.wait(120) == 2 and "is refused and left as it is" in refusing.log, refusing.log
        assert _units(deployment) == before

        deployment.reconfigure(kafka={"topic": [deployment.topics.input, f"{deployment.topics.input}-more"]})
        last = deployment.start().ready()
        feeder.finish()
        drain(deployment, records)
        last.wait(lambda: len(units_of(last)) == AIRCRAFT, "the whole fleet")
        assert (last.total("monitor_model_version"), last.total("monitor_model_pinned")) == (1, 1)
        units = _units(deployment)
        assert _totals(units) == _totals(_units(never_upgraded, release))
        assert _flagged(deployment) == _flagged(never_upgraded)
        # The list shows one verdict of each unit, and a later one may have taken that place.
        assert all(units[name]["verdict"] == "anomalous" for name, *_ in verdicts)
        assert deployment.events("verdict_closed") == []
        return (
            f"totals of {len(units)} units and {len(_flagged(deployment)):,} flagged records equal the release's, "
            f"{len(verdicts)} verdicts stayed open, the pin held, and the release refused to come back"
        )
