"""The yardstick: a getmany loop that only decodes messages to arrays. It prints its CPU seconds.

It has the daemon's fetch sizes, event loop and memory settings, so that none of those counts in the daemon's favour.
"""

import sys
import time
from operator import attrgetter

import msgspec
import numpy as np
import uvloop
from aiokafka import AIOKafkaConsumer

from monitor.service.daemon import tune_memory


async def drain(broker: str, topic: str, records: int, fields: list[str]) -> float:
    decode = msgspec.json.Decoder(
        msgspec.defstruct("Record", [("unit", str), *((f, float) for f in fields)], gc=False)
    ).decode
    sizes = {"max_partition_fetch_bytes": 4_000_000, "fetch_max_bytes": 16_000_000}
    async with AIOKafkaConsumer(topic, bootstrap_servers=broker, auto_offset_reset="earliest", **sizes) as consumer:
        began = time.process_time()
        while records:
            for messages in (await consumer.getmany(timeout_ms=100, max_records=20_000)).values():
                rows = [decode(message.value) for message in messages]
                columns = [
                    np.fromiter(map(attrgetter(name), rows), float if name != "unit" else object, len(rows))
                    for name in ("unit", *fields)
                ]
                records -= len(columns[0])
        return time.process_time() - began


if __name__ == "__main__":
    tune_memory()
    print(uvloop.run(drain(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4:])))
