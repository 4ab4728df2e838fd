"""Writes Avro and Protobuf messages for tests and benchmarks, through none of the daemon's own code."""

import io
import subprocess
import sys
from pathlib import Path

import fastavro
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.message_factory import GetMessages


def framed(schema_id: int, body: bytes) -> bytes:
    return b"\0" + schema_id.to_bytes(4) + body


def avro_bytes(schema, record) -> bytes:
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, schema, record)
    return buffer.getvalue()


def compile_proto(path: Path) -> dict:
    """The message classes by their full names. The descriptor set is left beside the file, ending in .desc."""
    packed = path.with_suffix(".desc")
    command = [sys.executable, "-m", "grpc_tools.protoc", f"-I{path.parent}", "--include_imports"]
    subprocess.run([*command, f"--descriptor_set_out={packed}", path.name], check=True)
    return GetMessages(FileDescriptorSet.FromString(packed.read_bytes()).file)
