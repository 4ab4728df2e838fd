"""Tokens for SASL OAUTHBEARER: from an OIDC endpoint with client credentials, from a command, or from AWS IAM."""

import asyncio
import base64
import json
import re
import ssl
import time
import urllib.request
from contextlib import suppress
from http.client import HTTPException
from urllib.parse import quote_plus, urlencode

from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaError

from monitor.settings import Kafka
from monitor.text import read_secret
from monitor.tls import trusting
from monitor.web import ask

_PATIENCE_SECONDS = 10
_LIFETIME_SHARE = 0.5  # a broker ends the connection when its token expires, so a new one should have time left
_UNSTATED_LIFETIME_SECONDS = 60  # enough for the connections of one start to share a token
_TOKEN = re.compile(r"[A-Za-z0-9._~+/=-]+")  # what SASL can carry
_LONGEST_REASON = 300
_SOURCES = ("oauth_token_url", "oauth_aws_region", "oauth_token_command")


class NoToken(KafkaError):
    """To aiokafka it is one more failed connection, which is tried again. It never holds a secret."""

    retriable = True

    def __str__(self) -> str:
        return str(self.args[0])


class Tokens(AbstractTokenProvider):
    """aiokafka asks it at every new connection."""

    def __init__(self, kafka: Kafka) -> None:
        self.kafka = kafka
        self._token = ""
        self._renew_at = 0.0
        self._renewing = asyncio.Lock()

    def extensions(self) -> dict[str, str]:
        return self.kafka.oauth_extensions

    async def token(self) -> str:
        async with self._renewing:
            if time.monotonic() >= self._renew_at:
                await self._renew()
            return self._token

    async def _renew(self) -> None:
        source = next(f"kafka.{key}" for key in _SOURCES if getattr(self.kafka, key))
        lifetime = None
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                if self.kafka.oauth_token_url:
                    token, lifetime = await _ask_endpoint(self.kafka)
                elif self.kafka.oauth_aws_region:
                    token, lifetime = await asyncio.to_thread(_sign_for_msk, self.kafka.oauth_aws_region)
                else:
                    token = await _run_command(self.kafka.oauth_token_command)
        except TimeoutError:
            raise NoToken(f"{source} gave no token within {_PATIENCE_SECONDS} s") from None
        except (OSError, HTTPException) as error:
            raise NoToken(f"{source} gave no token: {error}") from None
        if not _TOKEN.fullmatch(token):
            raise NoToken(f"{source} gave something other than one token")
        self._token = token
        self._renew_at = time.monotonic() + _LIFETIME_SHARE * (lifetime or _stated_lifetime(token))


async def _ask_endpoint(kafka: Kafka) -> tuple[str, float | None]:
    """The token, and its lifetime in seconds if the endpoint says. See RFC 6749, sections 2.3.1 and 4.4."""
    assert kafka.oauth_token_url and kafka.oauth_client_id
    secret = read_secret(kafka.oauth_client_secret, kafka.oauth_client_secret_file) or ""
    credentials = base64.b64encode(f"{quote_plus(kafka.oauth_client_id)}:{quote_plus(secret)}".encode()).decode()
    form = {"grant_type": "client_credentials"}
    if kafka.oauth_scope:
        form["scope"] = kafka.oauth_scope
    request = urllib.request.Request(kafka.oauth_token_url, urlencode(form).encode())
    request.add_unredirected_header("Authorization", f"Basic {credentials}")
    status, body = await asyncio.to_thread(ask, request, _endpoint_context(kafka), _PATIENCE_SECONDS)
    try:
        answer = dict(json.loads(body))
    except (ValueError, TypeError):
        answer = {}
    if status != 200 or "access_token" not in answer:
        reason = str(answer.get("error", "no access_token"))[:_LONGEST_REASON]
        raise NoToken(f"kafka.oauth_token_url answered with status {status} ({reason})")
    lifetime = None
    with suppress(KeyError, ValueError, TypeError):
        lifetime = float(answer["expires_in"])
    return str(answer["access_token"]), lifetime


def _endpoint_context(kafka: Kafka) -> ssl.SSLContext:
    """A site's own authority has mostly signed the endpoint's certificate as well as the brokers'."""
    if kafka.oauth_ca_file:
        return trusting(kafka.oauth_ca_file, "kafka.oauth_ca_file")
    context = trusting(kafka.ca_file, "kafka.ca_file")
    context.load_default_certs()
    return context


def _sign_for_msk(region: str) -> tuple[str, float]:
    """The token and its lifetime, with whatever credentials AWS's own library finds."""
    from aws_msk_iam_sasl_signer import MSKAuthTokenProvider

    try:
        token, expires_ms = MSKAuthTokenProvider.generate_auth_token(region)
    except Exception as error:  # without credentials, it fails with an AttributeError
        raise NoToken(
            f"kafka.oauth_aws_region gave no token, most likely for lack of AWS credentials: {error}"
        ) from None
    return token, expires_ms / 1000 - time.time()


async def _run_command(command: list[str]) -> str:
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*command, stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe)
    try:
        output, complaints = await process.communicate()
    finally:
        with suppress(ProcessLookupError):
            process.kill()
    if process.returncode:
        reason = complaints.decode(errors="replace").strip()[-_LONGEST_REASON:]
        raise NoToken(f"kafka.oauth_token_command exited with {process.returncode}: {reason}")
    return output.decode(errors="replace").strip()


def _stated_lifetime(token: str) -> float:
    """The seconds until a JSON Web Token expires. Other tokens don't say."""
    try:
        claims = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
        return float(claims["exp"]) - time.time()
    except (LookupError, ValueError, TypeError):
        return _UNSTATED_LIFETIME_SECONDS
