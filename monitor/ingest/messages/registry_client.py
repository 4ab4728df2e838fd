"""Reads schemas from a registry that has Confluent's API. Every call blocks."""

import base64
import http.client
import json
import re
import ssl
import urllib.error
import urllib.request
from typing import Any
from urllib.parse import quote
from uuid import UUID

from monitor.ingest.messages.formats.base import BadSchema, Schema
from monitor.settings import Messages
from monitor.text import read_secret
from monitor.tls import trusting, with_certificate
from monitor.web import ask

_PATIENCE = 30.0  # seconds for one answer
_LARGEST_ANSWER = 16_000_000
_MOST_REFERENCES = 200
_NOT_FOUND_CODES = (40401, 40402, 40403)  # the API's own, for a subject, a version and a schema
FIRST_GUID = 2**128  # an id from here on is this, plus a GUID


def shown_id(schema_id: int) -> str:
    return str(UUID(int=schema_id - FIRST_GUID) if schema_id >= FIRST_GUID else schema_id)


class RegistryAway(Exception):
    """The registry gave no usable answer, so nothing is known about the schema."""


class RegistryClient:
    def __init__(self, settings: Messages, topics: list[str]) -> None:
        """Raises InputError for a file that cannot be loaded."""
        self._settings = settings
        self._subjects = (
            [settings.registry_subject] if settings.registry_subject else [f"{own}-value" for own in topics]
        )
        context = trusting(settings.registry_ca_file, "messages.registry_ca_file")
        keys = "messages.registry_cert_file or registry_key_file"
        self._context = with_certificate(context, settings.registry_cert_file, settings.registry_key_file, keys)
        self._authorization()

    def schema(self, schema_id: int) -> Schema | None:
        """With all that it refers to. None if the registry says that it has no such id."""
        answer = next(filter(None, map(self._get_schema, self._paths(schema_id))), None)
        if answer is None:
            return None
        kind = _kind(answer)
        references: dict[str, bytes] = {}
        if kind != "json":  # which is read without its schema
            self._add_references(answer, references, set())
        return Schema(kind, answer["schema"].encode(errors="replace"), references)

    def _paths(self, schema_id: int) -> list[str]:
        """Each context of a registry numbers its schemas anew, and a subject tells it which one is meant."""
        if schema_id >= FIRST_GUID:
            return [f"/schemas/guids/{shown_id(schema_id)}"]
        queries = [f"?subject={quote(subject, safe='')}" for subject in self._subjects]
        return [f"/schemas/ids/{schema_id}{query}" for query in (*queries, "")]

    def _add_references(self, answer: dict[str, Any], references: dict[str, bytes], begun: set[str]) -> None:
        for reference in answer.get("references") or []:
            name = reference["name"]
            if name in begun:
                continue
            begun.add(name)
            if len(begun) > _MOST_REFERENCES:
                raise BadSchema(f"it refers to more than {_MOST_REFERENCES} others")
            context = re.match(r":\.[^:]*:|", "" if reference["subject"].startswith(":.") else self._subjects[0])
            subject = quote(f"{context[0] if context else ''}{reference['subject']}", safe="")
            # A schema stays in use after a soft delete of what it refers to.
            inner = self._get_schema(f"/subjects/{subject}/versions/{int(reference['version'])}?deleted=true")
            if inner is None:
                raise BadSchema(f"it refers to {name}, which the registry does not have")
            self._add_references(inner, references, begun)
            references[name] = inner["schema"].encode(errors="replace")

    def _get_schema(self, path: str) -> dict[str, Any] | None:
        status, answer = self._get(path)
        if status == 200 and isinstance(answer, dict) and isinstance(answer.get("schema"), str):
            return answer
        # A wrong address, or a proxy whose registry is down, answers 404 too.
        if status == 404 and isinstance(answer, dict) and answer.get("error_code") in _NOT_FOUND_CODES:
            return None
        # An id that is too large for the registry gets one of these, and would otherwise hold up the input for good.
        if status in (400, 404, 422) and self._get("/subjects")[0] == 200:
            return None
        # Redpanda does not tell an id that it lacks from one that is forbidden. If we may see any subject, we are in.
        if status == 403 and (subjects := self._get("/subjects"))[0] == 200:
            if subjects[1]:
                return None
            raise RegistryAway("it answers 403, and shows no subject: check what its ACLs let this user read")
        if status in (401, 403):
            which = (
                "messages.registry_username and its password" if self._settings.registry_username else "the credentials"
            )
            raise RegistryAway(f"it answers {status}: check {which}")
        if status in (200, 404):
            raise RegistryAway(f"it answers {status}, but not as a registry does: check messages.registry_url")
        raise RegistryAway(f"it answers {status}")

    def _get(self, path: str) -> tuple[int, Any]:
        """The status, and the body if it is JSON."""
        request = urllib.request.Request(f"{self._settings.registry_url}{path}")
        request.add_header("Accept", "application/vnd.schemaregistry.v1+json, application/json")
        for name, value in self._settings.registry_headers.items():
            request.add_unredirected_header(name, value)
        try:
            if authorization := self._authorization():
                request.add_unredirected_header("Authorization", authorization)
            status, body = ask(request, self._context, _PATIENCE, _LARGEST_ANSWER)
        except (OSError, http.client.HTTPException, ValueError) as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            advice = ": check messages.registry_ca_file" if isinstance(cause, ssl.SSLCertVerificationError) else ""
            raise RegistryAway(f"{str(cause) or type(cause).__name__}{advice}") from None
        try:
            return status, json.loads(body)
        except (ValueError, RecursionError):
            return status, None

    def _authorization(self) -> str | None:
        settings = self._settings
        if token := read_secret(settings.registry_token, settings.registry_token_file):
            return f"Bearer {token}"
        password = read_secret(settings.registry_password, settings.registry_password_file)
        if password is None:
            return None
        return "Basic " + base64.b64encode(f"{settings.registry_username}:{password}".encode()).decode()


def _kind(answer: dict[str, Any]) -> str:
    """Confluent leaves `schemaType` out for Avro, and other registries may for any kind."""
    if answer.get("schemaType"):
        return str(answer["schemaType"]).lower()
    try:
        document = json.loads(answer["schema"])
    except ValueError:
        return "protobuf"
    return "json" if isinstance(document, dict) and document.keys() & {"$schema", "properties"} else "avro"
