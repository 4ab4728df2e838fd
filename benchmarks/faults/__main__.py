"""Runs the trials: all of them, or those that are named."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.faults import fit_quickly, one_broker
from benchmarks.faults.cluster import kills_in_turn
from benchmarks.faults.mishaps import mishaps
from benchmarks.faults.parity import every_way
from benchmarks.faults.restore import large_restore
from benchmarks.faults.upgrade import FIRST, SECOND, THIRD, upgrade
from benchmarks.faults.weekly import weekly
from tools.kafka import Broker

Trial = Callable[[Path], str]  # gets an empty directory


def _on_a_broker(trial: Callable[[Broker, Path], str]) -> Trial:
    def run(directory: Path) -> str:
        with Broker(directory) as broker:
            return trial(broker, directory)

    return run


def _model(directory: Path) -> Path:
    return fit_quickly(directory / "model")


TRIALS: dict[str, Trial] = {
    "kills": _on_a_broker(lambda broker, at: one_broker.kills(broker.address, at, _model(at), 1_000_000, 20)),
    "pause": _on_a_broker(lambda broker, at: one_broker.pause(broker.address, at, _model(at), 400_000)),
    "broker": _on_a_broker(lambda broker, at: one_broker.broker_restart(broker, at, _model(at), 400_000)),
    "trainer": _on_a_broker(lambda broker, at: one_broker.trainer_kills(broker.address, at)),
    "memory": _on_a_broker(lambda broker, at: one_broker.memory(broker.address, at, 10_000_000)),
    "cluster": lambda at: kills_in_turn(at, 200_000),
    "restore": _on_a_broker(lambda broker, at: large_restore(broker, at, 50_000)),
    "mishaps": _on_a_broker(lambda broker, at: mishaps(broker, at, 200)),
    "parity": _on_a_broker(lambda broker, at: every_way(broker.address, at)),
    "weekly": lambda at: weekly(at, 20),
    "upgrade": _on_a_broker(lambda broker, at: upgrade(broker.address, at, FIRST, 160_000, one_by_one=False)),
    "rolling": _on_a_broker(lambda broker, at: upgrade(broker.address, at, FIRST, 160_000, one_by_one=True)),
    "upgrade-0.2": _on_a_broker(lambda broker, at: upgrade(broker.address, at, SECOND, 160_000, one_by_one=False)),
    "rolling-0.2": _on_a_broker(lambda broker, at: upgrade(broker.address, at, SECOND, 160_000, one_by_one=True)),
    "upgrade-0.3": _on_a_broker(lambda broker, at: upgrade(broker.address, at, THIRD, 160_000, one_by_one=False)),
    "rolling-0.3": _on_a_broker(lambda broker, at: upgrade(broker.address, at, THIRD, 160_000, one_by_one=True)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=f"any of {', '.join(TRIALS)}")
    titles = parser.parse_args().only or TRIALS
    if unknown := set(titles) - set(TRIALS):
        parser.error(f"there is no trial {unknown.pop()}")
    for title in titles:
        with tempfile.TemporaryDirectory() as directory:
            print(f"{title}: {TRIALS[title](Path(directory))}", flush=True)


if __name__ == "__main__":
    main()
