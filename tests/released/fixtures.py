"""Reads the files that the releases wrote, a folder for each. They are never made anew."""

import base64
import gzip
import json
from pathlib import Path
from typing import NamedTuple

from monitor.settings import load_settings
from monitor.store.restore import compact


class Message(NamedTuple):
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None


class Release:
    def __init__(self, number):
        self.format = number
        self.directory = Path(__file__).parent / f"format-{number}"
        self.settings = load_settings(self.directory / "monitor.toml")
        self.surface = self.document("surface.json")
        self.listed = self.document("listed.json")
        self.faulty = {own["unit"] for own in self.listed["units"]["units"] if own["reason"]}  # with open verdicts

    def __str__(self):
        return f"format {self.format}"

    def document(self, name):
        data = (self.directory / name).read_bytes()
        return json.loads(gzip.decompress(data) if name.endswith(".gz") else data)

    def messages(self, topic):
        def decoded(text):
            return None if text is None else base64.b64decode(text)

        return [
            Message(own["partition"], own["offset"], decoded(own["key"]), decoded(own["value"]))
            for own in self.document("topics.json.gz")[topic]
        ]

    def state_partitions(self):
        partitions = [{}, {}]
        for message in self.messages("state"):
            compact(partitions[message.partition], [message])
        return partitions


FORMAT_1 = Release(1)
FORMAT_2 = Release(2)
FORMAT_3 = Release(3)
RELEASES = [FORMAT_1, FORMAT_2, FORMAT_3]
