"""What a daemon meets in months of running: damaged caches, signals, renewed files, and more units than it may hold."""

import ast
import gzip
import http.client
import json
import os
import resource
import signal
import ssl
import subprocess
import sys
from base64 import b64encode
from contextlib import closing, contextmanager

import pandas as pd
import pytest

from benchmarks.common import ROOT
from benchmarks.faults import QUICK, fly
from monitor.stats import compiled
from monitor.store import models as stored
from monitor.training.notes import log_notes
from tests.support import monitor, program, write_csv
from tools.daemon import MONITOR, Daemon, write_config


def python(code, **env):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | env, cwd=ROOT, timeout=200)


@pytest.mark.parametrize(("suffix", "content"), [(".nbi", b""), (".nbc", b""), (".nbc", bytes(4096))])
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, suffix, content):
    code = "from monitor.diagnose.search import _correct; print(len(_correct.machine_code.stats.cache_hits))"
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).stdout == "0\n"
    (path,) = tmp_path.rglob(f"*{suffix}")
    path.write_bytes(content)
    assert [python(code, NUMBA_CACHE_DIR=str(tmp_path)).stdout for _ in range(2)] == ["0\n", "1\n"]


def test_the_caches_digest_follows_every_import():
    for path in (ROOT / "monitor").rglob("*.py"):
        modules = set()
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.Import):
                modules |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level
                modules |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        files = {ROOT / (name.replace(".", "/") + end) for name in modules for end in (".py", "/__init__.py")}
        assert {file for file in files if file.is_file()} <= set(compiled._imports(path)), path


def test_no_error_is_only_aborted():
    result = python(
        "import sys; from monitor import cli\n"
        "def fail(config): raise EOFError('Ran out of input')\n"
        "cli._settings = fail; sys.argv = ['monitor', 'check', '-c', 'x']; cli.main()"
    )
    assert result.returncode == 1 and "Ran out of input" in result.stderr and "Aborted" not in result.stderr


@pytest.mark.parametrize(("number", "code"), [("SIGTERM", 0), ("SIGINT", 130)])
def test_a_signal_inside_a_finaliser_still_ends_it(number, code):
    result = python(
        "import signal, sys; from monitor import cli\n"
        "class Compiler:\n"
        f"    def __del__(self): signal.raise_signal(signal.{number})\n"
        "def compiling(config): Compiler(); sys.exit('it went on')\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "cli._settings = compiling; sys.argv = ['monitor', 'run', '-c', 'x']; cli.main()"
    )
    assert (result.returncode, result.stderr) == (code, "")


@contextmanager
def running(tmp_path, model_directory, *options, **sections):
    config = write_config(tmp_path / "monitor.toml", QUICK, **sections)
    data = write_csv(tmp_path / "flights.csv", fly(30_000), QUICK)
    daemon = Daemon(["run", "-c", config, "--model", model_directory, "--pin", *options, "--files", data], tmp_path)
    try:
        daemon.wait(lambda: "The files are scored" in daemon.log, "the scores")
        yield daemon
    finally:
        daemon.kill()


def severities(daemon):
    return {diagnosis["severity"] for diagnosis in json.loads(daemon.get("/api/diagnoses")[1])["diagnoses"]}


def reloads_tolerances(daemon, config, settings):
    """For a daemon with an open diagnosis of fuel_flow."""
    for rules, severity in (({"tolerance": 1e6}, "notice"), ({"tolerance": 1e6, "limit": {"above": 1}}, "critical")):
        write_config(config, settings, fields={"fuel_flow": rules}, verdicts={"recent": 60})
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait(lambda expected={severity}: severities(daemon) == expected, severity, 30)
    assert "Other changes in [verdicts] take a restart" in daemon.log
    config.write_text("[fields")
    daemon.process.send_signal(signal.SIGHUP)
    daemon.wait(lambda: daemon.total("monitor_config_last_reload_successful") == 0, "the refusal")
    assert "not valid TOML" in daemon.log and severities(daemon) == {"critical"}


def test_sighup_reloads_tolerances_and_limits_and_metrics_are_compressed(tmp_path, model_directory):
    with running(tmp_path, model_directory, "--state", tmp_path / "state") as daemon:
        reloads_tolerances(daemon, tmp_path / "monitor.toml", QUICK)
        for header, compresses in (("gzip", True), ("br, GZIP;q=0.5", True), ("gzip;q=0", False), ("identity", False)):
            with closing(http.client.HTTPConnection("127.0.0.1", daemon.port)) as connection:
                connection.request("GET", "/metrics", headers={"Accept-Encoding": header})
                response = connection.getresponse()
                assert (response.getheader("Content-Encoding") == "gzip") == compresses
                assert b"monitor_ready 1" in (gzip.decompress if compresses else bytes)(response.read())


def test_a_renewed_certificate_and_password_are_used(tmp_path, model_directory):
    certificate, key, secret = (tmp_path / name for name in ("cert.pem", "key.pem", "secret"))

    def renew(password):
        command = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=monitor -addext subjectAltName=IP:127.0.0.1"
        subprocess.run([program("openssl"), *command.split(), "-keyout", key, "-out", certificate], check=True)
        secret.write_text(password)
        return ssl.create_default_context(cadata=certificate.read_text())

    def status(trusting, password):
        with closing(http.client.HTTPSConnection("127.0.0.1", daemon.port, context=trusting)) as connection:
            given = b64encode(f"user:{password}".encode()).decode()
            connection.request("GET", "/metrics", headers={"Authorization": f"Basic {given}"})
            return connection.getresponse().status

    old = renew("first")
    http_keys = {"cert_file": certificate, "key_file": key, "username": "user", "password_file": secret}
    with running(tmp_path, model_directory, http=http_keys) as daemon:
        assert status(old, "first") == 200
        new = renew("second")
        assert [status(new, password) for password in ("first", "second")] == [401, 200]
        certificate.write_text("")  # as halfway through the next renewal
        secret.write_text("")
        assert [status(new, password) for password in ("", "second")] == [401, 200]
        assert daemon.log.count("stays in use") == 2


def test_more_units_than_the_limit_fit_in_memory_and_in_the_terminal(tmp_path, model_directory):
    batch = fly(2000)
    rows = pd.DataFrame(batch.values, columns=QUICK.fields).sample(60_000, replace=True, random_state=0)
    rows.assign(tail=[f"U{number}" for number in range(len(rows))], timestamp=1.7e9, flight=1).to_csv(
        tmp_path / "units.csv", index=False
    )
    options = ["-c", write_config(tmp_path / "monitor.toml", QUICK), "--model", model_directory]
    command = [*MONITOR, "score", *options, "--report", tmp_path / "report.html", tmp_path / "units.csv"]

    def limit() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (3_000_000 * 1024,) * 2)

    result = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit)
    assert result.returncode == 0, result.stderr
    assert "limits.units (50000) is reached" in result.stderr and "10,000 too_many_units" in result.stderr
    assert len(result.stdout.splitlines()) < 120 and "And 49,950 more" in result.stdout


def test_a_full_disk_leaves_no_records(tmp_path, model, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        stored.save_models(tmp_path, [model], {model.key: ["real records"]})
    assert list(tmp_path.iterdir()) == []


def test_a_fit_warns_of_units_and_keeps_odd_records_for_the_debug_level(caplog):
    caplog.set_level("DEBUG")
    odd = "Left out {} records (0.1%) as faulty, far from what the features predict."
    log_notes({f"y{number}": [odd.format(number), "Left out T1 as faulty: it is stuck."] for number in range(20)})
    warned = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert warned == ["y0, y1, y2 and 17 more: Left out T1 as faulty: it is stuck."]
    assert sum(record.levelname == "DEBUG" for record in caplog.records) == 20


def test_a_learners_own_warnings_stay_out_of_the_log(tmp_path):
    learner = {"learner": "sklearn.linear_model.Lasso", "parameters": {"max_iter": 1, "alpha": 1e-9}, "n_bootstrap": 2}
    config = write_config(tmp_path / "monitor.toml", QUICK)
    write_config(config, QUICK.model_copy(update={"model": type(QUICK.model)(**learner)}), log={"level": "debug"})
    data = write_csv(tmp_path / "flights.csv", fly(5000, faulty=()), QUICK)
    lines = monitor("fit", "-c", config, "--model", tmp_path / "model", data).stderr.splitlines()
    assert {line.split()[2] for line in lines if "ConvergenceWarning" in line} == {"DEBUG"}
