"""Starts `monitor` as a process of its own.

Loading it takes seconds, and the tests start it hundreds of times. So they fork it from a process that has loaded it.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

MONITOR = [sys.executable, "-m", "monitor"]

_server = None


def fork_from_now_on() -> None:
    global _server
    _server = multiprocessing.get_context("forkserver")
    _server.set_forkserver_preload(["tools.preloaded"])


def _main(arguments: list[str], environment: dict[str, str], folder: str, stdout: Path, stderr: Path) -> None:
    from monitor.cli import main

    for descriptor, path in ((1, stdout), (2, stderr)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), descriptor)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    sys.argv = ["monitor", *arguments]
    main()


class _Forked:
    """As much of a Popen as the tests use."""

    def __init__(self, arguments: list[str], environment: dict[str, str], stdout: Path, stderr: Path) -> None:
        self._process = _server.Process(target=_main, args=(arguments, environment, os.getcwd(), stdout, stderr))
        self._process.daemon = True
        self._process.start()
        self.pid = self._process.pid

    def poll(self) -> int | None:
        return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout: float | None = None) -> int:
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired("monitor", timeout)
        return self.returncode

    def send_signal(self, number: int) -> None:
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


def launch(
    arguments: Iterable, stdout: Path, stderr: Path, env: dict[str, str] | None = None, source: Path | None = None
) -> subprocess.Popen | _Forked:
    """``env`` is added to this one's. ``source`` is a checkout to run in place of this one, and is never forked."""
    words = list(map(str, arguments))
    environment = os.environ | (env or {})
    for path in (stdout, stderr):
        path.write_bytes(b"")
    if _server and source is None:
        return _Forked(words, environment, stdout, stderr)
    with stdout.open("ab") as out, stderr.open("ab") as err:
        return subprocess.Popen([*MONITOR, *words], stdout=out, stderr=err, env=environment, cwd=source)


def run(
    arguments: Iterable, timeout: float, env: dict[str, str] | None = None, source: Path | None = None
) -> subprocess.CompletedProcess:
    """To its end."""
    with tempfile.TemporaryDirectory() as directory:
        outputs = Path(directory, "stdout"), Path(directory, "stderr")
        process = launch(arguments, *outputs, env, source)
        try:
            code = process.wait(timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(arguments, code, *(path.read_text() for path in outputs))
