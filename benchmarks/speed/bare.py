"""The yardstick: a getmany loop that only decodes messages to arrays. It prints its CPU seconds.

It has the daemon's fetch sizes, event loop and memory settings, so that none of those counts in the daemon's favour.
Its arguments are the broker, the topic, the number of messages, and the fields: numbers, or text with ":text" after.
"""

import math
import sys
import time
from operator import attrgetter

import msgspec
import numpy as np
import uvloop
from aiokafka import AIOKafkaConsumer

from monitor.kafka.input import FETCH_BYTES
from monitor.service.daemon import tune_memory


async def drain(broker: str, topic: str, left: int, fields: list[str]) -> float:
    is_text = {name.removesuffix(":text"): name.endswith(":text") for name in ("unit:text", *fields)}
    declared = [(name, str, "") if text else (name, float, math.nan) for name, text in is_text.items()]
    decode = msgspec.json.Decoder(msgspec.defstruct("Record", declared, gc=False)).decode
    sizes = {"max_partition_fetch_bytes": FETCH_BYTES, "fetch_max_bytes": 4 * FETCH_BYTES}
    async with AIOKafkaConsumer(topic, bootstrap_servers=broker, auto_offset_reset="earliest", **sizes) as consumer:
        began = time.process_time()
        while left:
            for messages in (await consumer.getmany(timeout_ms=100, max_records=20_000)).values():
                rows = [decode(message.value) for message in messages]
                for name, text in is_text.items():
                    np.fromiter(map(attrgetter(name), rows), object if text else float, len(rows))
                left -= len(rows)
        return time.process_time() - began


if __name__ == "__main__":
    tune_memory()
    print(uvloop.run(drain(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4:])))
