"""Real Apache Kafka on loopback. `python -m tools.kafka` runs one node until interrupted."""

import argparse
import fcntl
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

VERSION = "4.1.0"
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "fleet-monitor" / f"kafka-{VERSION}"

_CLUSTER_ID = "ZmxlZXQtbW9uaXRvci0wMQ"  # any 16 bytes will do
_ARTIFACTS = [
    ("org.apache.kafka", "kafka_2.13", VERSION),
    ("org.apache.kafka", "kafka-tools", VERSION),
    ("org.slf4j", "slf4j-simple", "1.7.36"),
]
_QUICK_START = [
    "-XX:+UseSerialGC",
    "-Xshare:auto",
    "-XX:TieredStopAtLevel=1",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
]


class Unavailable(RuntimeError):
    pass


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def fetched_once(what: str, home: Path, fetch: Callable[[], None]) -> Path:
    """Returns ``home``. If it is missing, ``fetch`` makes it, while other processes wait."""
    if not shutil.which("java"):
        raise Unavailable(f"{what} needs Java 17 or later, and there is no `java` on the PATH")
    home.parent.mkdir(parents=True, exist_ok=True)
    with (home.parent / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not home.exists():
            fetch()
    return home


def maven(what: str, directory: Path, *arguments: str) -> None:
    if not shutil.which("mvn"):
        raise Unavailable(f"Maven fetches {what}, and there is no `mvn` on the PATH")
    result = subprocess.run(["mvn", "-q", "-B", *arguments], cwd=directory, capture_output=True, text=True)
    if result.returncode:
        raise Unavailable(f"Maven could not fetch {what}: {result.stdout[-1000:]}")


def libraries() -> Path:
    """The directory of Kafka's jars."""
    return fetched_once("Kafka", CACHE / "libs", _fetch)


def _fetch() -> None:
    entry = "<dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version></dependency>"
    dependencies = "".join(entry.format(*artifact) for artifact in _ARTIFACTS)
    (CACHE / "pom.xml").write_text(
        "<project><modelVersion>4.0.0</modelVersion><groupId>local</groupId><artifactId>kafka</artifactId>"
        f"<version>1</version><dependencies>{dependencies}</dependencies></project>"
    )
    maven("Kafka", CACHE, "dependency:copy-dependencies", "-DoutputDirectory=partial")
    (CACHE / "partial").rename(CACHE / "libs")


def java(main_class: str, *arguments: object, plugins: Path | None = None) -> list[str]:
    """The command that runs one of Kafka's classes. ``plugins`` is a directory of further classes."""
    class_path = f"{libraries()}/*" + (f"{os.pathsep}{plugins}" if plugins else "")
    return ["java", "-Xmx1g", *_QUICK_START, "-cp", class_path, main_class, *map(str, arguments)]


class Broker:
    """``listeners`` maps the names of further listeners to their protocols. Their ports are then in ``ports``.

    Classes in ``directory``, such as a topic policy, are on its class path.
    """

    def __init__(
        self,
        directory: Path,
        port: int | None = None,
        listeners: dict[str, str] | None = None,
        properties: dict[str, str] | None = None,
        format_arguments: tuple[str, ...] = (),
        controller_port: int | None = None,
    ) -> None:
        protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT"} | (listeners or {})
        self.ports = {name: free_port() for name in protocols}
        self.ports["PLAINTEXT"] = port or self.ports["PLAINTEXT"]
        self.ports["CONTROLLER"] = controller_port or self.ports["CONTROLLER"]
        self.address = f"127.0.0.1:{self.ports['PLAINTEXT']}"
        self.data = directory / "data"
        self._directory = directory
        self._log = directory / "kafka.log"
        self._config = directory / "server.properties"
        self._process: subprocess.Popen | None = None
        settings = {
            "process.roles": "broker,controller",
            "node.id": "1",
            "controller.quorum.voters": f"1@127.0.0.1:{self.ports['CONTROLLER']}",
            "controller.listener.names": "CONTROLLER",
            "inter.broker.listener.name": "PLAINTEXT",
            "listeners": ",".join(f"{name}://127.0.0.1:{number}" for name, number in self.ports.items()),
            "listener.security.protocol.map": ",".join(f"{name}:{protocol}" for name, protocol in protocols.items()),
            "log.dirs": str(self.data),
            "auto.create.topics.enable": "false",
            "group.initial.rebalance.delay.ms": "0",
            "group.min.session.timeout.ms": "1000",
            "broker.session.timeout.ms": "4000",
            "broker.heartbeat.interval.ms": "500",
            "offsets.topic.num.partitions": "2",
            "offsets.topic.replication.factor": "1",
            "transaction.state.log.num.partitions": "2",
            "transaction.state.log.replication.factor": "1",
            "transaction.state.log.min.isr": "1",
        } | (properties or {})
        self._config.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        arguments = ("format", "-t", _CLUSTER_ID, "-c", self._config, *format_arguments)
        storage = java("kafka.tools.StorageTool", *arguments, plugins=directory)
        result = subprocess.run(storage, capture_output=True, text=True)
        if result.returncode:
            raise Unavailable(f"Kafka's storage could not be formatted: {result.stdout}{result.stderr}")

    def start(self) -> "Broker":
        self.launch()
        return self.wait_until_up()

    def launch(self) -> None:
        command = java("kafka.Kafka", self._config, plugins=self._directory)
        with self._log.open("a") as log:
            self._process = subprocess.Popen(command, stdout=log, stderr=log)

    def wait_until_up(self) -> "Broker":
        assert self._process
        deadline = time.monotonic() + 120
        while self._process.poll() is None and time.monotonic() < deadline:
            # The port opens early, but requests are answered only when the node is up. This one asks for API versions.
            try:
                with socket.create_connection(("127.0.0.1", self.ports["PLAINTEXT"]), 2) as probe:
                    probe.sendall(bytes.fromhex("0000000a0012000000000001ffff"))
                    if probe.recv(4):
                        return self
            except OSError:
                time.sleep(0.2)
        self.kill()
        raise RuntimeError(f"Kafka did not start:\n{self._log.read_text()[-3000:]}")

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()

    def __enter__(self) -> "Broker":
        return self.start()

    def __exit__(self, *error: object) -> None:
        self.kill()


class Cluster:
    """Three nodes, with the usual production settings and Kafka's own time to notice a dead broker.

    ``brokers`` is keyed by node id.
    """

    def __init__(self, directory: Path) -> None:
        controller_ports = {node: free_port() for node in (1, 2, 3)}
        properties = {
            "controller.quorum.voters": ",".join(f"{node}@127.0.0.1:{port}" for node, port in controller_ports.items()),
            "broker.session.timeout.ms": "9000",
            "broker.heartbeat.interval.ms": "2000",
            "min.insync.replicas": "2",
            "offsets.topic.num.partitions": "3",
            "offsets.topic.replication.factor": "3",
            "transaction.state.log.num.partitions": "3",
            "transaction.state.log.replication.factor": "3",
            "transaction.state.log.min.isr": "2",
        }
        self.brokers = {}
        for node, port in controller_ports.items():
            home = directory / f"node-{node}"
            home.mkdir()
            self.brokers[node] = Broker(home, properties=properties | {"node.id": str(node)}, controller_port=port)
        self.address = ",".join(broker.address for broker in self.brokers.values())

    def __enter__(self) -> "Cluster":
        with ExitStack() as stack:
            for broker in self.brokers.values():
                broker.launch()
                stack.callback(broker.kill)
            for broker in self.brokers.values():
                broker.wait_until_up()
            stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        for broker in self.brokers.values():
            broker.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=9092)
    port = parser.parse_args().port
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # or the broker would outlive us
    try:
        with tempfile.TemporaryDirectory() as directory, Broker(Path(directory), port) as broker:
            print(f"Kafka {VERSION} listens on {broker.address}. Ctrl-C stops it and deletes its data.", flush=True)
            while True:
                time.sleep(3600)
    except Unavailable as error:
        raise SystemExit(str(error)) from None
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
