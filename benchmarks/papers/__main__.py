import argparse
from pathlib import Path

from benchmarks import papers
from benchmarks.papers import beran, kumar, lunde, yap

EXPERIMENTS = {"kumar": kumar, "beran": beran, "lunde": lunde, "yap": yap}

parser = argparse.ArgumentParser(description=papers.__doc__)
parser.add_argument("only", nargs="*", help=", ".join(EXPERIMENTS))
parser.add_argument("--plots", type=Path, help="a directory for the plots")
arguments = parser.parse_args()
for name in arguments.only or EXPERIMENTS:
    EXPERIMENTS[name].main(arguments.plots)
