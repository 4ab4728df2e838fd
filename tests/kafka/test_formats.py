"""Every shape through real Kafka. Confluent's own serializers write the framed ones, against a real registry."""

import csv
import json
import os
import time
import uuid
from datetime import UTC, datetime

import numpy as np
import pytest
from confluent_kafka import Producer
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.schema_registry.serde import SchemaId
from confluent_kafka.serialization import MessageField, SerializationContext
from google.type.latlng_pb2 import LatLng

from benchmarks.common import changed
from benchmarks.faults import QUICK, fly
from monitor.errors import InputError
from monitor.ingest.messages.decoder import Message, MessageDecoder
from monitor.ingest.messages.registry import SchemaPending
from monitor.settings import load_settings
from tests.ingest.formats.test_avro import GOOD, reading, record
from tests.ingest.shapes import Shapes, Topic
from tests.kafka.registry_gate import PASSWORD, TOKEN, USERNAME, Gate
from tests.support import decode, monitor, require, small
from tools.daemon import Deployment, wait_for, write_config
from tools.kafka import Unavailable
from tools.registry import Registry, runner
from tools.serializers import avro_bytes, compile_proto, framed

SETTINGS = changed(QUICK, records={"cycle": None})
FIELDS = SETTINGS.fields


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    """The address of a real registry."""
    if address := os.environ.get("FLEET_TEST_REGISTRY"):
        yield address
        return
    try:
        runner()
    except Unavailable as error:
        require(False, str(error))
    with Registry(tmp_path_factory.mktemp("registry")) as own:
        yield own.url


@pytest.fixture
def client(registry):
    return SchemaRegistryClient({"url": registry})


def subject():
    return f"subject-{uuid.uuid4().hex[:8]}"


def context():
    return SerializationContext(subject(), MessageField.VALUE)


def records_of(batch):
    """Rounded as a recorder would, so that level flight has exact zeros."""
    rows = zip(batch.unit, batch.time.tolist(), batch.values.round(2).tolist(), strict=True)
    return [{"tail": unit, "timestamp": int(1000 * at)} | dict(zip(FIELDS, own, strict=True)) for unit, at, own in rows]


def write_csv(path, records):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(records[0]))
        writer.writeheader()
        writer.writerows(records)
    return path


def counts(units):
    return {own["unit"]: (own["scored"], own["flagged"]) for own in units}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A model fitted on CSV, some records, and each unit's counts when those are scored as CSV."""
    directory = tmp_path_factory.mktemp("csv")
    options = ["-c", write_config(directory / "monitor.toml", SETTINGS), "--model", directory / "model"]
    # The model must know none of the later units, which come under another name in each shape.
    history = [own | {"tail": f"old-{own['tail']}"} for own in records_of(fly(30_000, 0, (), aircraft=8))]
    monitor("fit", *options, write_csv(directory / "history.csv", history))
    records = records_of(fly(24_000, faulty=(3,), aircraft=8)[::29])
    scored = monitor("score", *options, "--json", write_csv(directory / "later.csv", records))
    expected = counts(json.loads(scored.stdout)["units"])
    assert any(flagged for _, flagged in expected.values())
    assert any(own[name] == 0 and own["airspeed"] > 50 for own in records for name in FIELDS)
    return directory / "model", records, expected


def produce(deployment, messages):
    deployment.produce([])
    producer = Producer({"bootstrap.servers": deployment.settings.kafka.bootstrap_servers})
    for message in messages:
        producer.produce(deployment.topics.input, message.value, message.key, headers=list(message.headers))
    assert producer.flush(60) == 0


def keyed(records, values):
    return Topic([Message(value, own["tail"].encode()) for own, value in zip(records, values, strict=True)])


def moment(record):
    return datetime.fromtimestamp(record["timestamp"] / 1000, UTC)


def avro_topic(records, client, directory):
    """Half way, the schema changes: the readings become nullable, in another order and under a new first field."""
    timestamp = {"type": "long", "logicalType": "timestamp-millis"}
    first = record("Flight", tail="string", timestamp=timestamp, **dict.fromkeys(FIELDS, "double"))
    second = record("Flight", crew="string", **dict.fromkeys(FIELDS[::-1], ("null", "double")))
    second["fields"] += first["fields"][:2]
    serializers = [(AvroSerializer(client, json.dumps(schema)), context()) for schema in (first, second)]
    values = []
    for at, own in enumerate(records):
        serializer, place = serializers[2 * at // len(records)]
        values.append(serializer(own | {"timestamp": moment(own), "crew": "blue"}, place))
    return keyed(records, values)


def protobuf_topic(records, client, directory):
    """The record is a nested message of a file's second, so it takes message indexes to find."""
    doubles = " ".join(f"double {name} = {number};" for number, name in enumerate(FIELDS, 3))
    (directory / "flight.proto").write_text(f"""syntax = "proto3"; import "google/protobuf/timestamp.proto";
        message Other {{ string note = 1; }}
        message Recorder {{
          message Frame {{ string tail = 1; google.protobuf.Timestamp timestamp = 2; {doubles} }}
        }}""")
    frame = compile_proto(directory / "flight.proto")["Recorder"].Frame
    serializer = ProtobufSerializer(frame, client)
    place = context()
    messages = [frame(**own | {"timestamp": {"seconds": own["timestamp"] // 1000}}) for own in records]
    return keyed(records, [serializer(message, place) for message in messages])


def json_schema_topic(records, client, directory):
    schema = {"title": "Flight", "type": "object", "properties": {name: {"type": "number"} for name in FIELDS}}
    serializer = JSONSerializer(json.dumps(schema), client)
    place = context()
    return keyed(records, [serializer(own, place) for own in records])


REGISTERED = {"avro": avro_topic, "protobuf": protobuf_topic, "json_schema": json_schema_topic}
# Shapes whose settings go together share a daemon, each with units of its own.
WITH_SETTINGS = [
    ["own_envelope", "renamed_fields", "labels_in_headers", "narrow", "one_field_a_message"],
    ["list_of_readings", "json_schema_framing"],
    ["mixed_types"],
]
WITHOUT = [name for name in Shapes.names() if not any(name in names for names in WITH_SETTINGS)]


@pytest.mark.parametrize("shapes", [[*WITHOUT, *REGISTERED], *WITH_SETTINGS], ids=lambda names: names[0])
def test_one_model_gives_the_same_counts_in_every_shape(shapes, fitted, broker, registry, client, tmp_path):
    model, records, expected = fitted
    sections = {"messages": {"registry_url": registry}} if "avro" in shapes else {}
    topics = []
    for shape in shapes:
        own = [record | {"tail": f"{shape}-{record['tail']}"} for record in records]
        if shape in REGISTERED:
            topics.append(REGISTERED[shape](own, client, tmp_path))
        else:
            topics.append(getattr(Shapes(own, "tail", "timestamp"), shape)())
        sections |= {name: sections.get(name, {}) | keys for name, keys in topics[-1].sections.items()}
    with Deployment(broker, tmp_path, SETTINGS, **sections) as deployment:
        produce(deployment, [message for topic in topics for message in topic.messages])
        daemon = deployment.start("--model", model, "--pin")
        total = sum(len(topic.messages) for topic in topics)
        daemon.wait(lambda: deployment.committed() == total, "all messages")
        daemon.wait_total("monitor_records_total", len(shapes) * len(records))
        daemon.wait_total("monitor_skipped_total", sum(topic.skipped for topic in topics))
        assert counts(daemon.units()) == {f"{shape}-{unit}": own for shape in shapes for unit, own in expected.items()}
        assert daemon.total("monitor_records_total") == len(shapes) * len(records)
        assert daemon.total("monitor_skipped_total") == sum(topic.skipped for topic in topics)
        letters = [letter["reason"] for letter in deployment.dead_letters()]
        assert letters == ["tombstone"] * sum(topic.tombstones for topic in topics)


def test_the_daemon_waits_for_a_registry_that_is_away_or_slow(fitted, broker, registry, client, tmp_path):
    model, records, expected = fitted
    messages = avro_topic(records, client, tmp_path).messages
    bad = [Message(framed(999_999, b"unknown"), b"SIM000"), messages[0]._replace(value=messages[0].value[:-3])]
    with Gate(registry) as gate:
        (tmp_path / "password").write_text(PASSWORD + "\n")
        access = {"registry_url": gate.url, "registry_username": USERNAME}
        access["registry_password_file"] = tmp_path / "password"
        gate.failing_with = 503
        with Deployment(broker, tmp_path, SETTINGS, messages=access) as deployment:
            produce(deployment, [*messages[:100], *bad, *messages[100:]])
            daemon = deployment.start("--model", model, "--pin")

            def says(words):
                status, text = daemon.get("/readyz")
                return status == 503 and "waiting for the schema registry" in text and words in text

            daemon.wait(lambda: says("503"), "the reason")
            gate.failing_with = 404
            daemon.wait(lambda: says("404"), "the new reason")
            assert (daemon.total("monitor_records_total"), daemon.total("monitor_dead_letters_total")) == (0, 0)
            gate.failing_with = None
            daemon.wait_total("monitor_records_total", len(records))
            assert counts(daemon.ready().units()) == expected
            assert [letter["reason"] for letter in deployment.dead_letters()] == ["unknown_schema", "invalid_message"]
            assert "schema registry" in daemon.log and PASSWORD not in daemon.log


@pytest.fixture
def avro_value(client):
    schema_id = client.register_schema(subject(), Schema(json.dumps(reading()), "AVRO"))
    return framed(schema_id, avro_bytes(reading(), GOOD))


def test_decoding_does_not_block_on_a_slow_registry(registry, avro_value):
    with Gate(registry) as gate:
        gate.delay = 4
        decoder = MessageDecoder(small(messages=gate.settings))
        with pytest.raises(SchemaPending):
            decoder.decode([Message(avro_value)], np.arange(1))
        assert decoder.schemas.busy and decoder.schemas.trouble is None
        assert "slow" in wait_for(lambda: decoder.schemas.trouble, "the complaint")
        assert len(decoder.decode_waiting([Message(avro_value)], np.arange(1)).batch) == 1
        assert (decoder.schemas.trouble, gate.requests) == (None, 1)


def test_tls_and_basic_authentication(registry, avro_value, tmp_path):
    with Gate(registry, tmp_path) as gate:
        trusting = gate.settings | {"registry_ca_file": gate.ca_file}
        assert len(decode(small(messages=trusting), [avro_value]).batch) == 1
        with pytest.raises(InputError, match="registry_ca_file"):
            decode(small(messages=gate.settings), [avro_value])
        with pytest.raises(InputError, match=r"401.*registry_username"):
            decode(small(messages=trusting | {"registry_password": "wrong"}), [avro_value])


def test_a_wrong_address_is_not_taken_for_an_unknown_schema(registry, avro_value):
    with pytest.raises(InputError, match="registry_url"):
        decode(small(messages={"registry_url": f"{registry}/wrong"}), [avro_value])


def test_an_id_that_no_registry_could_have_is_a_dead_letter(registry):
    decoded = decode(small(messages={"registry_url": registry}), [framed(0, b"a"), framed(2**32 - 1, b"a")])
    assert [refusal.reason for refusal in decoded.refusals] == ["unknown_schema"] * 2


def test_a_flood_of_unknown_ids_is_no_flood_of_requests(registry, avro_value):
    with Gate(registry) as gate:
        decoder = MessageDecoder(small(messages=gate.settings))
        began = time.monotonic()
        for round_number in range(1, 4):
            flood = [Message(framed(10_000 * round_number + at, b"junk")) for at in range(2000)]
            decoded = decoder.decode_waiting([*flood, Message(avro_value)], np.arange(2001))
            assert decoded.batch.position.tolist() == [2000]
            assert [refusal.reason for refusal in decoded.refusals] == ["unknown_schema"] * 2000
        assert gate.requests <= 2 * (31 + 4 * (time.monotonic() - began))  # with the subject, and without


def test_an_id_that_is_registered_later_is_found(registry, client, monkeypatch):
    monkeypatch.setattr("monitor.ingest.messages.registry._UNKNOWN_SECONDS", 0)
    schemas = [reading(**{f"spare_{uuid.uuid4().hex}": "null"}) for _ in range(2)]
    next_id = client.register_schema(subject(), Schema(json.dumps(schemas[0]), "AVRO")) + 1
    messages = [Message(framed(next_id, avro_bytes(reading(), GOOD)))]
    decoder = MessageDecoder(small(messages={"registry_url": registry}))
    assert len(decoder.decode_waiting(messages, np.arange(1)).refusals) == 1
    assert client.register_schema(subject(), Schema(json.dumps(schemas[1]), "AVRO")) == next_id
    assert len(decoder.decode_waiting(messages, np.arange(1)).batch) == 1


def test_a_default_that_does_not_fit_its_type_does_no_harm(tmp_path):
    """Confluent's registry accepts such a schema. The one of these tests does not, so it comes from a file."""
    schema = reading()
    schema["fields"] += [{"name": "note", "type": "string", "default": None}]
    (tmp_path / "reading.avsc").write_text(json.dumps(schema))
    value = framed(1, avro_bytes(reading(note="string"), GOOD | {"note": ""}))
    assert len(decode(small(messages={"schema_file": tmp_path / "reading.avsc"}), [value]).batch) == 1


def test_googles_types_need_no_reference(registry, client):
    source = """syntax = "proto3"; import "google/type/latlng.proto"; import "google/type/datetime.proto";
        message Fix { string unit = 1; int64 time = 2; google.type.LatLng place = 3; }"""
    schema_id = client.register_schema(subject(), Schema(source, "PROTOBUF"))
    place = LatLng(latitude=3, longitude=4).SerializeToString()
    value = framed(schema_id, b"\0" + b"\x0a\x01a\x10\x01\x1a" + bytes([len(place)]) + place)
    fields = {"x": {"from": "place.latitude"}, "y": {"from": "place.longitude"}}
    assert decode(small(messages={"registry_url": registry}, fields=fields), [value]).batch.values.tolist() == [[3, 4]]


def test_an_unknown_id_that_is_answered_with_403_is_a_dead_letter(registry, avro_value):
    with Gate(registry) as gate:
        gate.unknown_as = 403
        decoded = decode(small(messages=gate.settings), [framed(999_998, b"a"), avro_value])
        assert ([own.reason for own in decoded.refusals], len(decoded.batch)) == (["unknown_schema"], 1)
        gate.failing_with = 403
        with pytest.raises(InputError, match=r"403.*registry_username"):
            decode(small(messages=gate.settings), [avro_value])


def test_schema_ids_in_headers_subjects_and_tokens(registry, avro_value):
    """This registry has neither GUIDs nor contexts, so the gate stands in for those."""
    guid = uuid.UUID(int=7)
    plain = f"/schemas/ids/{int.from_bytes(avro_value[:5])}"
    frames = [SchemaId("AVRO", guid=str(guid)).guid_to_bytes(), avro_value[:5]]
    messages = [Message(avro_value[5:], headers=[("__value_schema_id", frame)]) for frame in frames]
    with Gate(registry) as gate:
        gate.aliases = {f"/schemas/guids/{guid}": plain, "/schemas/ids/999997?subject=%3A.site%3Atrucks-value": plain}
        access = {"registry_url": gate.url, "registry_token": TOKEN, "registry_subject": ":.site:trucks-value"}
        gate.needed_headers = {"target-sr-cluster": "lsrc-123", "Confluent-Identity-Pool-Id": "pool-a1"}
        access["registry_headers"] = gate.needed_headers
        decoded = decode(small(messages=access), [*messages, avro_value, framed(999_997, avro_value[5:])])
    assert (decoded.refusals, len(decoded.batch)) == ([], 4)


def test_the_framing_of_aws_glue_is_named():
    (refusal,) = decode(small(), [b"\3\0" + uuid.UUID(int=7).bytes + b"body"]).refusals
    assert refusal.reason == "unknown_schema" and "AWS Glue" in refusal.detail


def test_avro_references(registry, client):
    engine = record("fleet.Engine", x="double", y="double")
    name = subject()
    client.register_schema(name, Schema(json.dumps(engine), "AVRO"))
    outer = record("fleet.Outer", unit="string", time="long", engine="fleet.Engine")
    schema = Schema(json.dumps(outer), "AVRO", [SchemaReference("fleet.Engine", name, 1)])
    value = AvroSerializer(client, schema)({"unit": "a", "time": 1, "engine": {"x": 3, "y": 4}}, context())
    settings = small(messages={"registry_url": registry, "root": "engine"})
    assert decode(settings, [value]).batch.values.tolist() == [[3, 4]]


@pytest.mark.parametrize("as_text", [False, True], ids=["descriptor", "text"])
def test_protobuf_references(registry, client, tmp_path, as_text):
    """Confluent's registry answers with .proto text. This one answers with whatever it was given."""
    inner = 'syntax = "proto3"; package fleet; message Engine { double x = 1; double y = 2; }'
    outer = """syntax = "proto3"; package fleet; import "engine.proto";
        message Outer { string unit = 1; int64 time = 2; Engine engine = 3; }"""
    (tmp_path / "engine.proto").write_text(inner)
    (tmp_path / "outer.proto").write_text(outer)
    kind = compile_proto(tmp_path / "outer.proto")["fleet.Outer"]
    message = kind(unit="a", time=1, engine={"x": 3})
    if as_text:
        name = subject()
        client.register_schema(name, Schema(inner, "PROTOBUF"))
        schema_id = client.register_schema(
            subject(), Schema(outer, "PROTOBUF", [SchemaReference("engine.proto", name, 1)])
        )
        value = framed(schema_id, b"\0" + message.SerializeToString())
    else:
        value = ProtobufSerializer(kind, client)(message, context())
    decoded = decode(small(messages={"registry_url": registry, "root": "engine"}), [value])
    assert (decoded.refusals, decoded.batch.values.tolist()) == ([], [[3, 0]])


def test_a_stream_that_scores_nothing_is_explained_until_the_setting_is_made(fitted, broker, tmp_path):
    _, records, _ = fitted
    with Deployment(broker, tmp_path, SETTINGS) as deployment:
        produce(deployment, Shapes(records, "tail", "timestamp").one_field_a_message().messages)
        daemon = deployment.start()  # with no model, so during the warm-up
        daemon.wait(lambda: "set records.hold" in daemon.log, "the warning")
        assert "fuel_flow" in daemon.log and "For example, unit 'SIM" in daemon.log
        assert "set records.hold" in daemon.get("/")[1]
        result = deployment.command("check")
        assert (result.returncode, "set records.hold" in result.stderr) == (2, True)
        deployment.reconfigure(records={"hold": 1})
        assert deployment.command("check").returncode == 0


def test_init_proposes_a_working_configuration_for_a_live_topic(broker, registry, client, tmp_path):
    records = records_of(fly(48_000, 0, (), aircraft=8)[::5])
    with Deployment(broker, tmp_path, SETTINGS) as deployment:
        messages = avro_topic(records, client, tmp_path).messages
        produce(deployment, messages)
        options = ["init", "--topic", deployment.topics.input, "--bootstrap-servers", broker]
        assert "--registry-url" in monitor(*options, code=2).stderr
        (tmp_path / "proposed.toml").write_text(monitor(*options, "--registry-url", registry).stdout)
    proposed = load_settings(tmp_path / "proposed.toml")
    assert (proposed.records.unit, proposed.records.time) == ("tail", ["timestamp"])
    assert (proposed.kafka.topics, proposed.kafka.bootstrap_servers) == ([deployment.topics.input], broker)
    assert "fuel_flow" in [target.name for target in proposed.targets]
    assert not np.isnan(decode(proposed, messages).batch.values).any()
