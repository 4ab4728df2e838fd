"""Reads `messages.schema_file`."""

import re
from dataclasses import replace
from pathlib import Path

from monitor.errors import InputError
from monitor.ingest.messages.formats import SCHEMA_FORMATS
from monitor.ingest.messages.formats.base import BadSchema, Schema, WireFormat
from monitor.ingest.messages.formats.protobuf_schema import descriptor_set
from monitor.ingest.messages.paths import FieldFinder
from monitor.text import open_bytes, read_text

_IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)["']""")


def formats_of_file(path: Path, finder: FieldFinder) -> tuple[WireFormat, WireFormat]:
    """For messages in Confluent's framing, and for those without."""
    schema = _read(path)
    configured = finder.settings.messages.format
    build = SCHEMA_FORMATS[schema.kind if configured == "auto" else configured]
    try:
        return build(schema, finder), build(replace(schema, framed=False), finder)
    except BadSchema as error:
        raise InputError(f"messages.schema_file: {path} cannot be used: {error}") from None


def _read(path: Path) -> Schema:
    with open_bytes(path) as file:
        content = file.read()
    if descriptor_set(content):
        return Schema("protobuf", content)
    text = read_text(path)
    if text.lstrip().startswith(("{", "[")):
        return Schema("avro", text.encode())
    references: dict[str, bytes] = {}
    _add_imports(text, path.parent, references)
    return Schema("protobuf", text.encode(), references)


def _add_imports(text: str, directory: Path, references: dict[str, bytes]) -> None:
    """Those that are not in the directory may be built in."""
    for name in _IMPORT.findall(text):
        if name not in references and (directory / name).is_file():
            imported = read_text(directory / name)
            references[name] = imported.encode()
            _add_imports(imported, directory, references)
