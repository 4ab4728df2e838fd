"""Reads the files in format-1/, which the release wrote. They are never made anew."""

import base64
import gzip
import json
from pathlib import Path
from typing import NamedTuple

from monitor.settings import load_settings

DIRECTORY = Path(__file__).parent / "format-1"
SETTINGS = load_settings(DIRECTORY / "monitor.toml")


class Message(NamedTuple):
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None


def document(name):
    data = (DIRECTORY / name).read_bytes()
    return json.loads(gzip.decompress(data) if name.endswith(".gz") else data)


def messages(topic):
    def decoded(text):
        return None if text is None else base64.b64decode(text)

    return [
        Message(own["partition"], own["offset"], decoded(own["key"]), decoded(own["value"]))
        for own in document("topics.json.gz")[topic]
    ]
