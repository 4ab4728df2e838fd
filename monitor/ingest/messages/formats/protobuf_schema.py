"""Loads a Protobuf schema from any of its forms: .proto text, a descriptor in base64, or a descriptor set."""

import base64
import subprocess
import sys
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import google.type
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

from monitor.ingest.messages.formats.base import BadSchema, Schema

_MAIN = "monitor-input.proto"
_COMPILE_SECONDS = 60

# A registry lists no reference for these, because Confluent's serializers have them built in. Only their fields matter.
_BUILT_IN = {
    "confluent/type/decimal.proto": b"""syntax = "proto3"; package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }""",
    "confluent/meta.proto": b"""syntax = "proto3"; package confluent; import "google/protobuf/descriptor.proto";
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }
        extend google.protobuf.FileOptions { Meta file_meta = 1088; }
        extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
        extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
        extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
        extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }""",
}
_BUILT_IN |= {
    f"google/type/{file.name}": file.read_bytes()
    for folder in google.type.__path__
    for file in Path(folder).glob("*.proto")
}


def load_messages(schema: Schema) -> tuple[Any, Any]:
    """The main file's FileDescriptorProto, and a pool that holds it. This may run the compiler, which takes a while."""
    if packed := descriptor_set(schema.source):
        # protoc writes a file after those that it imports.
        files = {file.name: file for file in packed.file}
        main = packed.file[-1].name
    else:
        files = _files(schema.references | {_MAIN: schema.source})
        main = _MAIN
    pool = DescriptorPool()
    try:
        _add(main, files, pool, set())
    except (TypeError, KeyError) as error:
        raise BadSchema(f"it is not a valid Protobuf descriptor: {error}") from None
    return files[main], pool


def descriptor_set(source: bytes) -> Any:
    """What `protoc --descriptor_set_out` writes, or None if this is something else."""
    try:
        packed = FileDescriptorSet.FromString(source)
    except DecodeError:
        return None
    return packed if packed.file and all(file.name for file in packed.file) else None


def _files(sources: dict[str, bytes]) -> dict[str, Any]:
    """Descriptors by name, from text and base64 in any mixture."""
    files = {}
    texts = {}
    for name, source in sources.items():
        try:
            files[name] = FileDescriptorProto.FromString(base64.b64decode(source.strip(), validate=True))
            files[name].name = name
        except (ValueError, DecodeError):
            texts[name] = source
    return files | _compile(texts, files) if texts else files


def _add(name: str, files: dict[str, Any], pool: Any, added: set[str]) -> None:
    if name in added:
        return
    added.add(name)
    file = files[name] if name in files else _standard_file(name)
    for needed in file.dependency:
        _add(needed, files, pool, added)
    pool.Add(file)


@cache
def _standard_file(name: str) -> Any:
    if name not in _BUILT_IN and not name.startswith("google/protobuf/"):
        raise BadSchema(f"it imports {name}, which was not given. A descriptor set needs protoc's --include_imports")
    return _compile({_MAIN: f'syntax = "proto3"; import "{name}";'.encode()}, {})[name]


def _compile(texts: dict[str, bytes], compiled: dict[str, Any]) -> dict[str, Any]:
    """Runs protoc, in a process of its own since it reports errors only by printing them."""
    with TemporaryDirectory() as temporary:
        directory = Path(temporary).resolve()
        built_in = {name: text for name, text in _BUILT_IN.items() if name not in compiled}
        try:
            for name, text in (built_in | texts).items():
                path = (directory / name).resolve()
                if not path.is_relative_to(directory) or name.startswith(("-", "@")):
                    raise BadSchema(f"it imports {name!r}, which is not a relative path")
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(text)
            (directory / "in.bin").write_bytes(FileDescriptorSet(file=compiled.values()).SerializeToString())
            command = [sys.executable, "-P", "-m", "grpc_tools.protoc", "-I.", "--descriptor_set_in=in.bin"]
            command += ["--include_imports", "--descriptor_set_out=out.bin", *texts]
            result = subprocess.run(command, cwd=directory, capture_output=True, timeout=_COMPILE_SECONDS)
        except subprocess.TimeoutExpired:
            raise TimeoutError("protoc did not finish") from None
        if result.returncode:
            raise BadSchema(f"protoc refuses it: {result.stderr.decode(errors='replace').strip()[:300]}")
        packed = FileDescriptorSet.FromString((directory / "out.bin").read_bytes())
    return {file.name: file for file in packed.file}
