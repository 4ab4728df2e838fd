"""Importing this loads the whole program and its compiled loops. The first time, it compiles them."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import monitor.cli
import monitor.commands.offline
import monitor.commands.online
import monitor.commands.operate
import monitor.propose.build
import monitor.training.refresh  # noqa: F401
from monitor.stats.compiled import compile_all

compile_all()
