"""TLS, mutual TLS, SASL and ACLs on a real broker of their own."""

import subprocess

import pytest

from benchmarks.faults import QUICK, fly
from tests.support import program
from tools.daemon import Deployment
from tools.kafka import Broker, java

SECRET = "correct-horse-battery"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    directory = tmp_path_factory.mktemp("keys")

    def certificate(name, *options):
        command = f"req -x509 -newkey rsa:2048 -days 2 -subj /CN={name} -keyout {name}.key -out {name}.pem"
        subprocess.run([program("openssl"), *command.split(), *options], cwd=directory, check=True, capture_output=True)

    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    certificate("ca", "-nodes", "-addext", "keyUsage=keyCertSign")
    certificate("broker", "-nodes", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certificate("client", "-passout", f"pass:{SECRET}", *signed)
    (directory / "store.pem").write_text(
        (directory / "broker.key").read_text() + (directory / "broker.pem").read_text()
    )
    (directory / "secret").write_text(SECRET + "\r\n")
    return directory


@pytest.fixture(scope="module")
def secured(kafka_installed, keys, tmp_path_factory):
    login = "org.apache.kafka.common.security."
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": keys / "store.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": keys / "ca.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.sasl.plain.sasl.jaas.config": f"{login}plain.PlainLoginModule required "
        f'user_admin="{SECRET}" user_limited="{SECRET}";',
        "listener.name.sasl.scram-sha-256.sasl.jaas.config": f"{login}scram.ScramLoginModule required;",
        "listener.name.sasl.scram-sha-512.sasl.jaas.config": f"{login}scram.ScramLoginModule required;",
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:admin;User:CN=client",
    }
    users = [
        word for bits in (256, 512) for word in ("--add-scram", f"SCRAM-SHA-{bits}=[name=admin,password={SECRET}]")
    ]
    listeners = {"TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_SSL"}
    with Broker(tmp_path_factory.mktemp("secured"), None, listeners, properties, tuple(users)) as broker:
        yield broker


def deploy(secured, keys, directory, listener, **kafka):
    kafka = {
        key: keys / value if key.endswith("_file") else value for key, value in ({"ca_file": "ca.pem"} | kafka).items()
    }
    kafka["security_protocol"] = "SASL_SSL" if listener == "SASL" else "SSL"
    return Deployment(f"127.0.0.1:{secured.ports[listener]}", directory, QUICK, kafka=kafka, log={"level": "debug"})


def scores_and_keeps_secrets(deployment, *arguments):
    daemon = deployment.start(*arguments).ready()
    daemon.wait_total("monitor_records_total", 300)
    daemon.wait_total("monitor_trainer", 1)
    shown = daemon.get("/")[1] + daemon.get("/metrics")[1]
    assert (daemon.total("monitor_reconnects_total"), daemon.stop()) == (0, 0), daemon.log
    assert SECRET not in shown + daemon.log


@pytest.mark.parametrize(
    ("listener", "options"),
    [
        ("TLS", {}),
        ("MUTUAL", {"cert_file": "client.pem", "key_file": "client.key", "key_password_file": "secret"}),
        *(
            ("SASL", {"sasl_mechanism": name, "username": "admin", "password_file": "secret"})
            for name in ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
        ),
    ],
)
def test_the_daemon_runs(secured, keys, tmp_path, listener, options):
    with deploy(secured, keys, tmp_path, listener, **options) as deployment:
        deployment.send(fly(300))
        scores_and_keeps_secrets(deployment)


def test_wrong_credentials_fail_without_showing_them(secured, keys, tmp_path):
    wrong = deploy(secured, keys, tmp_path, "SASL", username="admin", password="from the file").command
    assert wrong("check", env={"MONITOR_KAFKA__PASSWORD": SECRET}).returncode == 0
    for result in (
        wrong("check", env={"MONITOR_KAFKA__PASSWORD": SECRET + "?"}),
        deploy(secured, keys, tmp_path, "MUTUAL").command("check"),
        deploy(secured, keys, tmp_path, "TLS", ca_file="client.pem").command("check"),
    ):
        assert result.returncode == 2
        assert "Traceback" not in result.stderr and SECRET not in result.stdout + result.stderr


def test_the_documented_acls_are_enough(secured, keys, tmp_path, model_directory):
    with deploy(secured, keys, tmp_path, "SASL", username="admin", password_file="secret") as deployment:
        deployment.send(fly(300))
        name = deployment.settings.kafka.group_id

        def allow(resource, operations):
            arguments = [
                "--bootstrap-server",
                secured.address,
                "--add",
                "--allow-principal",
                "User:limited",
                *resource.split(),
            ]
            arguments += [word for operation in operations.split() for word in ("--operation", operation)]
            subprocess.run(java("org.apache.kafka.tools.AclCommand", *arguments), check=True, capture_output=True)

        allow(f"--topic {deployment.topics.input} --group {name}", "Read")
        deployment.reconfigure(kafka={"username": "limited"})
        refused = deployment.command("run", env={"MONITOR_HTTP__PORT": "0"})
        assert (refused.returncode, f"--create --topic {name}.state" in refused.stderr) == (2, True)
        allow(f"--topic {name}. --resource-pattern-type prefixed", "Read Write Create DescribeConfigs")
        allow(f"--transactional-id {name}. --resource-pattern-type prefixed", "Write")
        scores_and_keeps_secrets(deployment, "--model", model_directory)
