"""A real schema registry, Apicurio, on loopback. `python -m tools.registry` runs it until interrupted."""

import argparse
import signal
import subprocess
import tarfile
import tempfile
import time
from pathlib import Path

from tools.daemon import http_get
from tools.kafka import CACHE as KAFKA_CACHE
from tools.kafka import Unavailable, fetched_once, free_port, maven

VERSION = "2.3.1.Final"
CACHE = KAFKA_CACHE.with_name(f"apicurio-{VERSION}")

_ARTIFACT = f"io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
_QUICK_START = ["-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
_START_SECONDS = 180


def runner() -> Path:
    """Has Maven fetch the registry, once. Returns its jar."""
    return next(fetched_once("The schema registry", CACHE / "app", _fetch).rglob("*-runner.jar"))


def _fetch() -> None:
    maven("the schema registry", CACHE, "dependency:copy", f"-Dartifact={_ARTIFACT}", "-DoutputDirectory=.")
    packed = next(CACHE.glob("*.tar.gz"))
    with tarfile.open(packed) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4 on
        archive.extractall(CACHE / "partial")
    packed.unlink()
    (CACHE / "partial").rename(CACHE / "app")


class Registry:
    """It keeps its schemas in memory. ``url`` is the address of its Confluent API."""

    def __init__(self, directory: Path, port: int | None = None) -> None:
        self.port = port or free_port()
        self.url = f"http://127.0.0.1:{self.port}/apis/ccompat/v6"
        self._log = directory / "registry.log"

    def __enter__(self) -> "Registry":
        listen = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={self.port}"]
        command = ["java", *_QUICK_START, *listen, "-jar", str(runner())]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self._log.parent)
        deadline = time.monotonic() + _START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            if http_get(f"{self.url}/subjects")[0] == 200:
                return self
            time.sleep(0.2)
        self.__exit__()
        raise RuntimeError(f"The schema registry did not start:\n{self._log.read_text()[-3000:]}")

    def __exit__(self, *error: object) -> None:
        self.process.kill()
        self.process.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8081)
    port = parser.parse_args().port
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # or the registry would outlive us
    try:
        with tempfile.TemporaryDirectory() as directory, Registry(Path(directory), port) as registry:
            print(f"The registry listens on {registry.url}. Ctrl-C stops it and deletes its schemas.", flush=True)
            registry.process.wait()
    except Unavailable as error:
        raise SystemExit(str(error)) from None
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
