"""One real piston engine, configured by `monitor init`: a fault that looks real in log 186, and injected ones."""

import tomllib
from functools import cache
from itertools import compress

import numpy as np

from benchmarks.common import DATA, assessed, changed, read, with_column
from monitor.ingest.batch import Batch
from monitor.model import Model
from monitor.offline.history import fit_on_history
from monitor.propose.build import propose
from monitor.settings import Settings

HISTORY, RECENT = (sorted((DATA / "piston-logs" / part).glob("*.csv.gz")) for part in ("history", "recent"))
FAULTS = {"EGT3": (25, 1), "CHT2": (15, 1), "OILP": (0, 0.92)}  # an offset and a factor
FIRST_FAULTY = 12  # among the recent logs

_JUMP = [path.name for path in RECENT].index("0186.csv.gz") if RECENT else 0


@cache
def proposed() -> Settings:
    return Settings(**tomllib.loads(propose(HISTORY)))


def fitted(seed: int, n_jobs: int = 1) -> list[Model]:
    return fit_on_history(changed(proposed(), model={"seed": seed}), [read(proposed(), HISTORY)], n_jobs)


def figures(models: list[Model]) -> dict:
    """For each injected fault: the logs until it is a diagnosis's first suspect, or infinity."""
    settings = proposed()
    logs = [read(settings, [path]) for path in RECENT]
    starts = np.array([log.time.min() for log in logs])
    recent = Batch.join(logs)

    def log_of(time: float) -> int:
        return int(np.searchsorted(starts, time, "right")) - 1

    untouched = assessed(settings, models, [recent])
    at_jump = [log_of(own.opened) == _JUMP and own.first_suspect == "EGT1" for own in untouched.diagnoses]
    result = {
        "jump": int(any(at_jump)),
        "size": next((own.suspects[0].offset for own in compress(untouched.diagnoses, at_jump)), np.nan),
        "others": len(at_jump) - any(at_jump),
        "flagged": 100 * untouched.flagged_share,
    }
    for field, (offset, factor) in FAULTS.items():
        column = recent.values[:, settings.fields.index(field)]
        faulty = np.where(recent.time >= starts[FIRST_FAULTY], column * factor + offset, column)
        faulty_logs = with_column(recent, settings, field, faulty)
        result[field] = np.inf
        # A diagnosis's suspect may change as it goes on, so each length is a run of its own.
        for count in range(1, 11):
            diagnoses = assessed(settings, models, [faulty_logs[recent.time < starts[FIRST_FAULTY + count]]]).diagnoses
            if any(own.first_suspect == field and log_of(own.opened) >= FIRST_FAULTY for own in diagnoses):
                result[field] = count
                break
    return result
