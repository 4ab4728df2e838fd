"""TLS, mutual TLS, SASL and ACLs on a real broker of their own."""

import asyncio
import ssl
import subprocess
import sys
import time
from base64 import urlsafe_b64decode
from contextlib import ExitStack, closing
from http.client import HTTPSConnection

import pytest

from benchmarks.faults import QUICK, fly
from monitor.errors import InputError
from monitor.kafka import connection
from monitor.kafka.oauth import NoToken, Tokens
from monitor.kafka.tls import tls_context, why_refused
from monitor.settings import Kafka
from tests.kafka.token_endpoint import TokenEndpoint, unsigned_token
from tests.product.servers import query, serve
from tests.support import program
from tools.daemon import Deployment
from tools.kafka import Broker, free_port, java

SECRET = "correct-horse-battery"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    directory = tmp_path_factory.mktemp("keys")

    def certificate(name, *options):
        command = f"req -x509 -newkey rsa:2048 -days 2 -subj /CN={name} -keyout {name}.key -out {name}.pem"
        subprocess.run([program("openssl"), *command.split(), *options], cwd=directory, check=True, capture_output=True)

    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    certificate("ca", "-nodes", "-addext", "keyUsage=keyCertSign")
    # The same authority, as `openssl req -x509` makes it by default: with no keyUsage.
    lax = "req -x509 -key ca.key -days 2 -subj /CN=ca -out lax-ca.pem"
    subprocess.run(
        [program("openssl"), *lax.split()],
        cwd=directory,
        check=True,
    )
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
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        "listener.name.sasl.oauthbearer.sasl.jaas.config": f"{login}oauthbearer.OAuthBearerLoginModule required "
        'unsecuredLoginStringClaim_sub="admin";',
        # With this, the broker ends each connection when its token expires, as managed services do.
        "listener.name.sasl.oauthbearer.connections.max.reauth.ms": "3600000",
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


def test_tokens_from_an_endpoint_are_renewed(secured, keys, tmp_path):
    oauth = {"oauth_client_id": "monitor", "oauth_client_secret_file": "secret", "oauth_scope": "kafka"}
    options = {"sasl_mechanism": "OAUTHBEARER", "compression": "gzip", "oauth_extensions": {"logicalCluster": "one"}}
    with (
        TokenEndpoint(SECRET, lifetime=6) as endpoint,
        deploy(secured, keys, tmp_path, "SASL", oauth_token_url=endpoint.url, **oauth, **options) as deployment,
    ):
        daemon = deployment.start().ready()
        batch = fly(600)
        for start in range(0, 600, 100):
            deployment.send(batch[start : start + 100])
            time.sleep(1.5)
        daemon.wait_total("monitor_records_total", 600)
        assert (daemon.total("monitor_records_total"), daemon.total("monitor_reconnects_total")) == (600, 0), daemon.log
        assert not any(secret in daemon.log for secret in (SECRET, *endpoint.issued))
        assert daemon.stop() == 0

        endpoint.secret = "rotated"
        refused = deployment.command("check")
        assert (refused.returncode, "401 (invalid_client)" in refused.stderr) == (2, True)
        assert SECRET not in refused.stderr


def token_from(url, **keys):
    access = {"oauth_client_id": "monitor", "oauth_client_secret": SECRET, "oauth_scope": "kafka"}
    kafka = Kafka(security_protocol="SASL_SSL", sasl_mechanism="OAUTHBEARER", oauth_token_url=url, **access, **keys)
    return asyncio.run(Tokens(kafka).token())


def test_a_token_endpoint_under_a_private_authority(keys):
    with TokenEndpoint(SECRET, 60, keys / "store.pem") as endpoint:
        for setting in ("ca_file", "oauth_ca_file"):
            assert token_from(endpoint.url, **{setting: keys / "ca.pem"}) == endpoint.issued[-1]
        with pytest.raises(NoToken, match="CERTIFICATE_VERIFY_FAILED"):
            token_from(endpoint.url)


def test_a_token_for_msk_is_signed_with_the_credentials_at_hand(monkeypatch):
    variables = {"ACCESS_KEY_ID": "AKIDEXAMPLE", "SECRET_ACCESS_KEY": SECRET, "EC2_METADATA_DISABLED": "true"}
    for name, value in variables.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    kafka = Kafka(security_protocol="SASL_SSL", sasl_mechanism="OAUTHBEARER", oauth_aws_region="eu-west-1")
    signed = urlsafe_b64decode(asyncio.run(Tokens(kafka).token()) + "==").decode()
    assert "kafka-cluster%3AConnect" in signed and "AKIDEXAMPLE" in signed and "eu-west-1" in signed
    monkeypatch.setattr(connection, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="needs the extra `msk`"):
        connection.check_settings(kafka)


def test_a_token_endpoint_behind_a_proxy(monkeypatch):
    """The endpoint answers at any path, so it can play the proxy for a port that nothing listens on."""
    with TokenEndpoint(SECRET, 60) as proxy:
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{proxy.server_port}")
        monkeypatch.setenv("no_proxy", "")
        assert token_from(f"http://127.0.0.1:{free_port()}/token") == proxy.issued[-1]


def test_prometheus_scrapes_through_tls_and_a_password(keys, tmp_path):
    http = {"cert_file": keys / "store.pem", "username": "prometheus", "password_file": keys / "secret"}
    with ExitStack() as cleanup:
        deployment = cleanup.enter_context(Deployment(f"127.0.0.1:{free_port()}", tmp_path, QUICK, http=http))
        daemon = deployment.start()
        daemon.wait(lambda: "Serving" in daemon.log, "the server")
        common = {
            "scheme": "https",
            "tls_config": {"ca_file": str(keys / "ca.pem")},
            "static_configs": [{"targets": [f"127.0.0.1:{daemon.port}"]}],
        }
        jobs = [
            common | {"job_name": name, "basic_auth": {"username": "prometheus", "password": password}}
            for name, password in (("right", SECRET), ("wrong", "guess"))
        ]
        config = {"global": {"scrape_interval": "1s"}, "scrape_configs": jobs}
        prometheus = serve(cleanup, tmp_path, program("prometheus"), config, "storage.tsdb.path")
        daemon.wait(lambda: len(query(prometheus, "up")) == 2, "both scrapes")
        assert {own["metric"]["job"]: own["value"][1] for own in query(prometheus, "up")} == {
            "right": "1",
            "wrong": "0",
        }

        def status(path):
            context = ssl.create_default_context(cafile=keys / "ca.pem")
            with closing(HTTPSConnection("127.0.0.1", daemon.port, context=context)) as client:
                client.request("GET", path)
                return client.getresponse().status

        paths = ["/", "/api/units", "/api/diagnoses", "/metrics", "/healthz", "/readyz"]
        assert list(map(status, paths)) == [401, 401, 401, 401, 200, 503]
        assert SECRET not in daemon.log


def test_a_token_from_a_command(secured, keys, tmp_path):
    def check(code):
        options = {"sasl_mechanism": "OAUTHBEARER", "oauth_token_command": [sys.executable, "-c", code]}
        return deploy(secured, keys, tmp_path, "SASL", **options).command("check")

    assert check(f"print('{unsigned_token(600)}')").returncode == 0
    failed = check("raise SystemExit('no credentials here')")
    assert (failed.returncode, "exited with 1: no credentials here" in failed.stderr) == (2, True)


def test_a_refused_certificate_is_explained(secured, keys, tmp_path):
    def reason(ca_file):
        kafka = deploy(secured, keys, tmp_path, "TLS", ca_file=ca_file).settings.kafka
        context = tls_context(kafka)
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # the default from Python 3.13 on
        return asyncio.run(why_refused(kafka, context))

    assert reason("ca.pem") is None
    assert all(words in reason("lax-ca.pem") for words in ("key usage", "3.13", "keyCertSign"))
    assert "kafka.ca_file" in reason("client.pem") and "3.13" not in reason("client.pem")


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
    assert "kafka.ca_file must hold its authority" in result.stderr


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
