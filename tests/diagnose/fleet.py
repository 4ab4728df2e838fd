"""One simulated aircraft with several targets, and faults to inject into it."""

from dataclasses import replace

import numpy as np

from benchmarks.common import configured, with_column
from monitor.ingest.batch import Batch
from monitor.simulate.airline import Airline

SETTINGS = configured("demo", model={"n_bootstrap": 6, "parameters": {"steps": 3600}})
ONSET = 6000  # the record at which a fault begins


def one_aircraft(hours=3.5, seed=2):
    """The models have not met it, so they know nothing of its own past."""
    batch = Batch.join(list(Airline(SETTINGS, 1, seed).batches(hours, 1800)))
    return replace(batch, unit=np.full(len(batch), "N12", object))


def altered(batch, name, change, start=ONSET, stop=None):
    column = batch.values[:, SETTINGS.fields.index(name)].copy()
    column[start:stop] = change(column[start:stop])
    return with_column(batch, SETTINGS, name, column)
