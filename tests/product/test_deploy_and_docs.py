"""The files that can't be run here are checked against their schemas and each other, and the docs against the code."""

import re
import subprocess
import sys
import tomllib

import kubernetes_validate
import pytest
import yaml
from pydantic import BaseModel

from benchmarks.common import ROOT
from monitor.ingest.batch import REFUSAL_REASONS
from monitor.settings import FieldSettings, Http, Settings, Target, load_settings
from tests.support import program
from tools import dashboards

DEPLOY, DOCS = ROOT / "deploy", ROOT / "docs"


def test_the_committed_dashboards_are_current():
    assert {path.name: path.read_text() for path in dashboards.DIRECTORY.iterdir()} == dashboards.generate(), (
        "run make dashboards"
    )


def test_kubernetes_manifests(tmp_path):
    config, deployment, service, policy = yaml.safe_load_all((DEPLOY / "kubernetes" / "fleet-monitor.yml").read_text())
    for manifest in (config, deployment, service, policy):
        kubernetes_validate.validate(manifest, kubernetes_validate.utils.latest_version(), strict=True)
    assert policy["spec"]["podSelector"] == deployment["spec"]["selector"]
    (tmp_path / "monitor.toml").write_text(config["data"]["monitor.toml"])
    (container,) = deployment["spec"]["template"]["spec"]["containers"]
    assert container["ports"][0]["containerPort"] == load_settings(tmp_path / "monitor.toml").http.port
    assert deployment["spec"]["strategy"] == {"type": "Recreate"}  # as the steps in docs/runbook.md say
    (cache,) = re.findall(r"NUMBA_CACHE_DIR=(\S+)", (DEPLOY / "Dockerfile").read_text())
    assert cache in [mount["mountPath"] for mount in container["volumeMounts"] if not mount.get("readOnly")]


def test_compose_and_the_dockerfile_name_what_exists():
    services = yaml.safe_load((DEPLOY / "compose.yml").read_text())["services"]
    for service in services.values():
        assert all((DEPLOY / volume.split(":")[0]).exists() for volume in service.get("volumes", []))
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    addresses = re.findall(
        r'(?:"|//)([a-z]+):(\d+)',
        (DEPLOY / "prometheus" / "prometheus.yml").read_text()
        + (DEPLOY / "grafana/provisioning/datasources/prometheus.yml").read_text(),
    )
    assert len(addresses) == 3 and all(services[host]["ports"][0].endswith(port) for host, port in addresses)
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    assert all(
        (ROOT / source).exists()
        for line in re.findall(r"^COPY ([^-].*) \S+$", dockerfile, re.MULTILINE)
        for source in line.split()
    )
    assert re.search(r"^USER [1-9]", dockerfile, re.MULTILINE) and f"EXPOSE {Http().port}" in dockerfile


def test_the_systemd_unit(tmp_path):
    text = (DEPLOY / "systemd" / "fleet-monitor.service").read_text()
    (unit := tmp_path / "fleet-monitor.service").write_text(
        text.replace("/opt/fleet-monitor/bin/monitor", sys.executable)
    )
    result = subprocess.run([program("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    assert result.returncode == 0 and "fleet-monitor" not in result.stderr, result.stderr
    assert "OOMPolicy=continue" in text.splitlines()


def test_the_settings_reference_is_complete():
    sections = {
        name: field.default for name, field in Settings.model_fields.items() if isinstance(field.default, BaseModel)
    }
    sections["targets"] = Target(name="y", features=["x"])
    sections["fields"] = FieldSettings()
    rows = dict(re.findall(r"^\| `(\w+\.\w+)` \| (.*?) ?\|", (DOCS / "settings.md").read_text(), re.MULTILINE))
    assert set(rows) == {f"{name}.{key}" for name, section in sections.items() for key in section.model_dump()}
    for place, default in rows.items():
        name, key = place.split(".")
        if default.startswith("`"):
            documented = sections[name].model_dump() | tomllib.loads(f"{key} = {default.strip('`')}")
            assert type(sections[name])(**documented) == sections[name], place
        else:
            assert default == "required" or not getattr(sections[name], key), place


def test_the_events_reference_is_complete():
    source, page = (
        "".join(path.read_text() for path in (ROOT / "monitor").rglob("*.py")),
        re.sub(r"## A diagnosis.*(?=## Dead letters)", "", (DOCS / "events.md").read_text(), flags=re.DOTALL),
    )
    own_kinds = [f"{noun}_{what}" for noun in ("diagnosis", "incident") for what in ("opened", "updated", "closed")]
    kinds = set(
        re.findall(r'"((?:verdict|drift|unwatched)_(?:opened|updated|closed|started|ended)|model_decision)"', source)
    )
    assert set(re.findall(r"^\| `(\w+)`", page, re.MULTILINE)) == kinds | {
        "flagged",
        "alert",
        *own_kinds,
        *REFUSAL_REASONS,
    }


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings], (name, anchor)
