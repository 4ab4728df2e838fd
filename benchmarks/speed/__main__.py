import argparse
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks import speed
from benchmarks.speed import latency, streaming
from benchmarks.speed.shapes import SHAPES
from tools.kafka import Broker

PARTS = {"estimator": ["estimator"], "daemon": ["shapes", "latency"], "shapes": ["shapes"], "latency": ["latency"]}

parser = argparse.ArgumentParser(description=speed.__doc__)
parser.add_argument("--only", choices=PARTS)
parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
parser.add_argument("--repeats", type=int, default=3)
parser.add_argument("--records", type=int, default=1_000_000, help="in the backlog of flat JSON")
parser.add_argument("--broker", metavar="HOST:PORT", help="use this broker, and leave the topics on it")
parser.add_argument("--release", metavar="COMMIT", help="measure the shapes beside this commit, not the bare loop")
arguments = parser.parse_args()
parts = PARTS.get(arguments.only, ["estimator", "shapes", "latency"])
if "estimator" in parts:
    from benchmarks.speed import estimator

    estimator.main(arguments.repeats)
if parts != ["estimator"]:
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        bench = streaming.Bench(arguments.broker or stack.enter_context(Broker(directory)).address, directory)
        if "shapes" in parts and arguments.release:
            streaming.compare_with_release(
                bench, arguments.shapes, arguments.repeats, arguments.records, arguments.release
            )
        elif "shapes" in parts:
            streaming.compare_shapes(bench, arguments.shapes, arguments.repeats, arguments.records)
        if "latency" in parts:
            latency.main(bench, arguments.records)
