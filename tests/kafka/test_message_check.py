"""What `check` says of messages. Fetching them is tested with the daemon."""

import json
import re
import tomllib
from collections import namedtuple

import pytest

from monitor.ingest.messages.decoder import Message
from monitor.kafka.message_check import DryRun, check_messages
from tests.ingest.shapes import Shapes
from tests.ingest.test_shapes import RECORDS
from tests.support import small
from tools.serializers import framed

Fetched = namedtuple("Fetched", [*Message._fields, "topic", "partition", "offset"])
SHAPES = Shapes(RECORDS, "unit", "time")


def check(messages, /, **sections):
    notes = []
    problems = []
    fetched = [Fetched(*message, "input", 0, offset) for offset, message in enumerate(messages)]
    settings = small(**sections)
    check_messages(settings, DryRun(settings, fetched), 1, notes, problems)
    return "\n".join(notes), "\n".join(problems)


def of(*documents):
    return [Message(json.dumps(document).encode()) for document in documents]


@pytest.mark.parametrize("shape", Shapes.names())
def test_with_the_right_settings_every_shape_passes(shape):
    topic = getattr(SHAPES, shape)()
    notes, problems = check(topic.messages, **topic.sections)
    assert (problems, "Warning" in notes) == ("", False)
    assert f"y: {len(RECORDS)} can be scored" in notes
    assert (f"{topic.skipped} are skipped" in notes) == bool(topic.skipped)


def advised(text):
    """The sections that the advice spells out."""
    sections = {}
    for section, keys in re.findall(r"under (\[\S+\]),? (?:you could )?set (.*)\.$", text, re.MULTILINE):
        for name, own in tomllib.loads(section + "\n" + keys.replace(" and ", "\n")).items():
            sections[name] = sections.get(name, {}) | own
    return sections


@pytest.mark.parametrize("shape", ["own_envelope", "mixed_types", "narrow", "list_of_readings", "labels_in_headers"])
def test_without_them_it_fails_and_its_advice_cures_that(shape):
    messages = getattr(SHAPES, shape)().messages
    problems = check(messages)[1]
    assert problems
    notes, problems = check(messages, **advised(problems))
    assert (problems, f"y: {len(RECORDS)} can be scored" in notes) == ("", True)


@pytest.mark.parametrize(
    ("messages", "sections", "words"),
    [
        (SHAPES.one_field_a_message().messages, {}, ["Nothing in these messages", "records.hold"]),
        (of({"op": "c", "after": RECORDS[0] | {"y": "BNI="}}), {}, ["'BNI='", "decimal.handling.mode"]),
        ([Message(framed(12, b"\2a"))], {}, ["Confluent framing with schema id 12", "registry_url"]),
        (of({"unit": "a", "time": 1, "x": 1, "rotor": {"y": 2}}), {}, ['from = "rotor.y"']),
        (of(RECORDS[0]), {"records": {"active_when": {"x": {"above": 9}}}}, ["records.active_when"]),
        (of(RECORDS[0] | {"k": "Data"}), {"records": {"keep_when": {"k": {"equals": "data"}}}}, ["['Data']"]),
    ],
)
def test_it_fails_with_the_cause(messages, sections, words):
    problems = check(messages, **sections)[1]
    assert [own for own in words if own not in problems] == []


def test_fields_that_come_only_on_change_get_a_warning_and_then_pass():
    messages = of(RECORDS[0], *({"unit": "a", "time": RECORDS[0]["time"] + at, "y": at} for at in (1000, 2000)))
    notes, problems = check(messages)
    assert (problems, "records.hold" in notes) == ("", True)
    assert "y: 3 can be scored" in check(messages, records={"hold": "1h"})[0]
