import asyncio
import json
from datetime import UTC, datetime

from benchmarks.faults import drain, fly
from monitor.kafka.inspection import shared_now
from tests.support import HOSTILE_NAMES


def test_a_log_reaches_a_running_daemon_once(deployment, model_directory, tmp_path):
    def command(*words):
        result = deployment.command(*words)
        assert result.returncode == 0, result.stderr
        return result.stdout + result.stderr

    def diagnosed():
        return sorted(own["unit"] for own in json.loads(daemon.get("/api/diagnoses")[1])["diagnoses"])

    def iso(time):
        return datetime.fromtimestamp(time, UTC).isoformat()

    faulty = fly(40_000, faulty=(1, 2, 3), aircraft=8)
    repaired = fly(80_000, faulty=(3,), aircraft=8)[40_000:]
    now = faulty.time[-1]
    deployment.reconfigure(maintenance={"note": "note", "end": "end"})
    deployment.send(faulty)
    daemon = deployment.start("--model", model_directory, "--pin").ready()
    drain(deployment, 40_000)
    daemon.wait(lambda: diagnosed() == ["SIM001", "SIM002", "SIM003"], "three diagnoses")

    # SIM001's work is still under way. SIM003's entry mends nothing.
    rows = [f"sim1,{iso(now)},{iso(now + 600)},{HOSTILE_NAMES[0]}", f"SIM003,{iso(now - 900)},,", f"X,{iso(now)},,"]
    (tmp_path / "log.csv").write_text("\n".join(["unit,time,end,note", *rows]))
    printed = command("units", "import", tmp_path / "log.csv")
    assert "imported: 3" in printed and "without records: 'X'" in printed
    command("units", "repaired", "SIM002", "--at", iso(now + 1))
    daemon.wait(lambda: diagnosed() == ["SIM001"], "two repairs")
    assert "&lt;script&gt;" in daemon.get("/?unit=SIM001")[1]

    assert daemon.stop() == 0
    deployment.send(repaired)
    daemon = deployment.start("--model", model_directory, "--pin").ready()
    drain(deployment, 80_000)
    daemon.wait(lambda: diagnosed() == ["SIM003"], "the fault that was not mended")
    during = (repaired.unit == "SIM001") & (repaired.time <= now + 600)
    daemon.wait_total("monitor_records_total", during.sum(), status="maintenance")
    closed = deployment.events("diagnosis_closed")
    assert sorted((own["unit"], own["cause"]) for own in closed) == [(f"SIM00{n}", "repaired") for n in (1, 2, 3)]

    assert "imported: 0. Known already: 3" in command("units", "import", tmp_path / "log.csv")
    assert len(asyncio.run(shared_now(deployment.settings)).controls.requests) == 2
    assert diagnosed() == ["SIM003"]
