"""The shapes of message that the daemon is timed on. Each unit replays the Cessna flights from a random point."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import fastavro
import msgspec
import numpy as np

from benchmarks.common import FLIGHTS, active, changed, configured, read
from monitor.settings import Settings
from tools.serializers import avro_bytes, compile_proto, framed

ONE_TARGET = configured("flights")

_ENGINE = ["E1_FFlow", "E1_OilP", "E1_OilT", *(f"E1_{kind}{n}" for kind in ("CHT", "EGT") for n in (1, 2, 3, 4))]
_CONDITIONS = ["E1_RPM", "AltMSL", "IAS", "OAT", "VSpd", "Pitch"]
_OTHERS = "AltAGL AltB AltGPS BaroA FQtyL FQtyR GndSpd LatAc NormAc Roll TAS VSpdG WndDr WndSpd".split()  # noqa: SIM905
# Each target has ten features, like the single one: the conditions, and the next four engine sensors.
ELEVEN_TARGETS = Settings(
    **ONE_TARGET.model_dump()
    | {
        "model": {"learner": "mlp"},
        "targets": [
            {"name": name, "features": _CONDITIONS + (_ENGINE * 2)[at + 1 : at + 5]} for at, name in enumerate(_ENGINE)
        ],
    }
)

_FAULTY = [f"E1_{kind}{n}" for kind in ("CHT", "EGT") for n in (2, 3, 4)]  # faults that show within a minute
_ERROR = 2.0  # of a faulty sensor, in standard deviations of its readings

Writer = Callable[[dict], list[bytes]]  # the messages of one record
_json = msgspec.json.Encoder().encode


@cache
def _airborne(fields: tuple[str, ...]) -> np.ndarray:
    """(record, field). All are in the air, so all are scored."""
    settings = Settings(**ONE_TARGET.model_dump() | {"targets": [{"name": fields[0], "features": fields[1:]}]})
    values = np.concatenate([active(settings, read(settings, [path])).values for path in FLIGHTS])
    return values[:, [settings.fields.index(name) for name in fields]]


def records(fields: list[str], units: int, count: int, faulty: float = 0.0) -> Iterator[dict]:
    """At 1 Hz, with the units interleaved. In the ``faulty`` share of them, one engine sensor goes wrong half-way."""
    values = _airborne(tuple(fields))
    origin = np.random.default_rng(0).integers(len(values), size=units)
    names = [f"N{number:05d}" for number in range(units)]
    keys = ["unit", "time", *fields]
    errors = np.zeros((units, len(fields)))
    for unit in range(round(faulty * units)):
        place = fields.index(_FAULTY[unit % len(_FAULTY)])
        errors[unit, place] = round(_ERROR * values[:, place].std(), 2)
    for second in range(count // units):
        rows = values[(origin + second) % len(values)] + errors * (second >= count // units // 2)
        for name, row in zip(names, rows.round(6).tolist(), strict=True):
            yield dict(zip(keys, (name, 1.7e9 + second, *row), strict=True))


def _flat(directory: Path) -> Writer:
    return lambda record: [_json(record)]


def _iso_with_gaps(directory: Path) -> Writer:
    def write(record: dict) -> list[bytes]:
        number = int(record["unit"][1:])
        if (number + record["time"]) % 3 == 0:
            del record["Pitch"]
        return [_json(record | {"time": datetime.fromtimestamp(record["time"] + number % 1000 / 1000, UTC)})]

    return write


def _narrow(directory: Path) -> Writer:
    def write(record: dict) -> list[bytes]:
        labels = {"unit": record.pop("unit"), "time": record.pop("time")}
        return [_json(labels | {"tag": name, "value": value}) for name, value in record.items()]

    return write


def _avro(directory: Path) -> Writer:
    fields = {"unit": "string", "time": {"type": "long", "logicalType": "timestamp-millis"}}
    fields |= dict.fromkeys(ONE_TARGET.fields, ("null", "double"))
    schema = {"type": "record", "name": "Record", "fields": [{"name": k, "type": v} for k, v in fields.items()]}
    (directory / "record.avsc").write_text(json.dumps(schema))
    parsed = fastavro.parse_schema(json.loads(json.dumps(schema)))
    return lambda record: [framed(1, avro_bytes(parsed, record | {"time": int(1000 * record["time"])}))]


def _protobuf(directory: Path) -> Writer:
    doubles = "".join(f"double {name} = {number};" for number, name in enumerate(ONE_TARGET.fields, 3))
    message = f"message Record {{ string unit = 1; int64 time = 2; {doubles} }}"
    (directory / "record.proto").write_text(f'syntax = "proto3"; {message}')
    kind = compile_proto(directory / "record.proto")["Record"]
    return lambda record: [framed(1, b"\0" + kind(**record | {"time": int(1000 * record["time"])}).SerializeToString())]


@dataclass(frozen=True)
class Shape:
    title: str
    writer: Callable[[Path], Writer]  # it may leave the ``schema_file`` in that directory
    target: float  # for the ratio
    bare: list[str] | None  # the fields as benchmarks/speed/bare.py takes them. None compares with ``beside``.
    model: Settings = field(default_factory=lambda: ONE_TARGET)
    unused: list[str] = field(default_factory=list)  # fields that the messages have besides the model's
    records: dict = field(default_factory=dict)  # keys of [records]
    schema_file: str | None = None
    training: bool = False
    share: float = 1.0  # of the usual number of records, so that each takes about as long
    faulty: float = 0.0  # as in ``records``
    beside: str = "flat"  # the shape that it is compared with, if not with the bare loop

    def settings(self, directory: Path) -> Settings:
        return changed(
            self.model,
            records={"unit": "unit", "time": "time"} | self.records,
            messages={"schema_file": self.schema_file and directory / self.schema_file},
            training={"enabled": self.training},
        )

    def messages(self, directory: Path, units: int, count: int) -> Iterator[tuple[bytes, bytes]]:
        write = self.writer(directory)
        for record in records([*self.model.fields, *self.unused], units, int(count * self.share), self.faulty):
            key = record["unit"].encode()
            for value in write(record):
                yield key, value


_FLAT_FIELDS = ["time", *ONE_TARGET.fields]
_WIDE = Shape(
    "31 fields, 11 networks, 5% of the units faulty",
    _flat,
    0.5,
    ["time", *ELEVEN_TARGETS.fields, *_OTHERS],
    model=ELEVEN_TARGETS,
    unused=_OTHERS,
    share=0.4,
    faulty=0.05,
)
SHAPES = {
    "flat": Shape("Flat JSON, epoch times, one target", _flat, 1.0, _FLAT_FIELDS),
    "training": Shape("The same with training on", _flat, 0.6, _FLAT_FIELDS, training=True),
    "iso": Shape(
        "A different ISO time in each, and a third lacking a field",
        _iso_with_gaps,
        0.55,
        ["time:text", *ONE_TARGET.fields],
    ),
    "wide": _WIDE,
    "storm": replace(_WIDE, title="The same, with half faulty", target=0.7, bare=None, faulty=0.5, beside="wide"),
    "avro": Shape("Avro", _avro, 0.7, None, schema_file="record.avsc"),
    "protobuf": Shape("Protobuf", _protobuf, 0.7, None, schema_file="record.desc"),
    "narrow": Shape(
        "One reading a message, with `signal` and `hold`",
        _narrow,
        0.5,
        ["time", "tag:text", "value"],
        records={"signal": "tag", "value": "value", "hold": 2},
        share=0.15,
    ),
}
