"""The same records in every shape that a topic may have. A record is a flat dict, with its time in milliseconds."""

import base64
import json
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import groupby

from monitor.ingest.messages.decoder import Message
from tools.serializers import framed


@dataclass
class Topic:
    messages: list[Message]
    sections: dict = field(default_factory=dict)  # all that a user has to add to the configuration
    skipped: int = 0
    tombstones: int = 0


class Shapes:
    """Each public method gives a Topic."""

    def __init__(self, records, unit, time):
        self._records = records
        self._unit = unit
        self._time = time

    @classmethod
    def names(cls):
        return [name for name in vars(cls) if not name.startswith("_") and name != "names"]

    def _readings(self, record):
        return {name: value for name, value in record.items() if name not in (self._unit, self._time)}

    def _labels(self, record):
        moment = datetime.fromtimestamp(record[self._time] / 1000, UTC)
        return {self._unit: record[self._unit], self._time: moment.isoformat()}

    def _message(self, record, document):
        return Message(document if isinstance(document, bytes) else json.dumps(document).encode(), self._key(record))

    def _key(self, record):
        return record[self._unit].encode()

    def _each(self, write):
        return [self._message(record, write(record)) for record in self._records]

    def _several_each(self, write):
        return [self._message(record, document) for record in self._records for document in write(record)]

    def _bundled(self, write):
        """Up to four records of one unit in a message."""
        by_unit = groupby(sorted(self._records, key=self._key), self._key)
        runs = [list(own) for _, own in by_unit]
        return [self._message(own[0], write(own[at : at + 4])) for own in runs for at in range(0, len(own), 4)]

    def flat(self):
        return Topic(self._each(lambda record: record))

    def json_schema_framing(self):
        return Topic(self._each(lambda record: framed(31, json.dumps(record).encode())))

    def json_lines(self):
        return Topic(self._bundled(lambda records: "\r\n".join(map(json.dumps, records)).encode()))

    def _line(self, record):
        fields = ",".join(f"{name}={value!r}" for name, value in self._readings(record).items())
        return f"engine,{self._unit}={record[self._unit]},site=north\\ field {fields} {record[self._time]}000000\n"

    def line_protocol(self):
        return Topic(self._each(lambda record: self._line(record).encode()))

    def line_protocol_batches(self):
        return Topic(self._bundled(lambda records: "".join(map(self._line, records)).encode()))

    def _metric(self, record):
        tags = {self._unit: record[self._unit]}
        return {"name": "engine", "tags": tags, "fields": self._readings(record), "timestamp": record[self._time]}

    def telegraf(self):
        return Topic(self._each(self._metric))

    def telegraf_batches(self):
        return Topic(self._bundled(lambda records: {"metrics": list(map(self._metric, records))}))

    def connect(self):
        schema = {"type": "struct", "fields": [{"field": name, "type": "double"} for name in self._records[0]]}
        return Topic(self._each(lambda record: {"schema": schema, "payload": record}))

    def connect_bytes(self):
        def write(record):
            return {"schema": {"type": "bytes"}, "payload": base64.b64encode(json.dumps(record).encode()).decode()}

        return Topic(self._each(write))

    def _change(self, operation, before, after):
        return {"before": before, "after": after, "source": {"connector": "mysql"}, "op": operation, "ts_ms": 1}

    def debezium(self):
        first = self._records[0]
        changes = self._each(lambda record: self._change("c", None, record))
        delete = self._message(first, self._change("d", first, None))
        return Topic([*changes, delete, Message(None, delete.key)], skipped=1, tombstones=1)

    def debezium_with_schema(self):
        first = self._records[0]
        changes = self._each(lambda record: {"schema": {}, "payload": self._change("r", None, record)})
        delete = self._message(first, {"schema": {}, "payload": self._change("d", first, None)})
        return Topic([delete, *changes], skipped=1)

    def own_envelope(self):
        messages = self._bundled(lambda records: {"gateway": 4, "body": {"rows": records}})
        return Topic(messages, {"messages": {"root": "body.rows"}})

    def value_and_quality(self):
        def write(record):
            readings = {name: {"value": value, "quality": "Good"} for name, value in self._readings(record).items()}
            return self._labels(record) | readings

        return Topic(self._each(write))

    def renamed_fields(self):
        names = list(self._readings(self._records[0]))
        messages = self._each(lambda record: self._labels(record) | {"bus": list(self._readings(record).values())})
        return Topic(messages, {"fields": {name: {"from": ["spare", f"bus.{at}"]} for at, name in enumerate(names)}})

    def mixed_types(self):
        def write(record):
            forecast = record | dict.fromkeys(self._readings(record), 1.0)
            return [{"kind": "ping"}, record | {"kind": "sample"}, forecast | {"kind": "forecast"}]

        sections = {"records": {"keep_when": {"kind": {"equals": ["sample", "replay"]}}}}
        return Topic(self._several_each(write), sections, skipped=2 * len(self._records))

    def narrow(self):
        def write(record):
            readings = self._readings(record).items()
            return [self._labels(record) | {"tag": name, "value": value} for name, value in readings]

        return Topic(self._several_each(write), {"records": {"signal": "tag", "value": "value"}})

    def list_of_readings(self):
        def write(record):
            data = [{"key": name, "value": {"doubleValue": value}} for name, value in self._readings(record).items()]
            return self._labels(record) | {"data": data}

        return Topic(self._each(write), {"records": {"signal": "data.key", "value": "data.value"}})

    def one_field_a_message(self):
        def write(record):
            return [self._labels(record) | {name: value} for name, value in self._readings(record).items()]

        return Topic(self._several_each(write), {"records": {"hold": 0.5}})

    def labels_in_headers(self):
        messages = []
        for record in self._records:
            headers = [("device", self._key(record)), ("sent_at", str(record[self._time]).encode())]
            messages.append(self._message(record, self._readings(record))._replace(headers=headers))
        sources = {self._unit: {"from": "header:device"}, self._time: {"from": "header:sent_at"}}
        return Topic(messages, {"fields": sources})
