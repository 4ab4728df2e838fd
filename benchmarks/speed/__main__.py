import argparse

from benchmarks import speed
from benchmarks.speed import estimator, streaming

parser = argparse.ArgumentParser(description=speed.__doc__)
parser.add_argument("--only", choices=["estimator", "daemon"])
parser.add_argument("--repeats", type=int, default=5)
parser.add_argument("--records", type=int, default=3_000_000, help="in each backlog")
arguments = parser.parse_args()
if arguments.only != "daemon":
    estimator.main(arguments.repeats)
if arguments.only != "estimator":
    streaming.main(arguments.repeats, arguments.records)
