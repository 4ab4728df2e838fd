"""Four real turbines with the operator's log, configured by `monitor init`, and one injected fault."""

import tomllib

import numpy as np

from benchmarks.common import DATA, read, with_column
from monitor.ingest.batch import Batch
from monitor.ingest.files.maintenance_log import configured_log
from monitor.offline.assessment import Assessment, assess
from monitor.offline.history import fit_on_history
from monitor.offline.replay import Replay
from monitor.propose.build import propose
from monitor.settings import Settings

_FOLDER = DATA / "logged-turbines"
_LOG = {"file": _FOLDER / "failures.csv", "unit": "Turbine_ID", "time": "Timestamp", "note": "Remarks"}
_BEARING = "Gear_Bear_Temp_Avg"
_DAY = 86_400


def figures(seed: int) -> dict:
    history, recent = (sorted((_FOLDER / part).iterdir()) for part in ("history", "recent"))
    settings = Settings(**tomllib.loads(propose(history)), maintenance=_LOG, model={"seed": seed})
    log = configured_log(settings)
    models = fit_on_history(settings, [read(settings, history)], 1, maintenance=log)
    batch = read(settings, recent)

    def assessed(records: Batch) -> Assessment:
        replay = Replay(settings.without_training(), models, False, maintenance=log, outcomes_only=True)
        for _ in replay.run([records]):
            pass
        return assess(replay, batch.time.min())

    untouched = assessed(batch)
    # On each turbine, from a day after its longest diagnosis has opened.
    by_length = sorted(untouched.diagnoses, key=lambda own: (own.closed or batch.time.max()) - own.opened)
    starts = {own.unit: own.opened + _DAY for own in by_length if _BEARING not in own.targets}
    start = np.array([starts.get(unit, np.inf) for unit in batch.unit])
    bearing = batch.values[:, settings.fields.index(_BEARING)] + 8 * (batch.time >= start)
    injected = assessed(with_column(batch, settings, _BEARING, bearing)).diagnoses
    soon = [own for own in injected if 0 <= own.opened - starts.get(own.unit, np.inf) < 3 * _DAY]
    return {
        "targets": len(settings.targets),
        "foretold": sum(own.diagnosis is not None for own in untouched.outcomes),
        "false": len(untouched.false),
        "rate": untouched.false_rate()[0],
        "flagged": 100 * untouched.flagged_share,
        "named": len({own.unit for own in soon if own.first_suspect == _BEARING}),
        "sentences": [f"{own.unit}: {own.summary}" for own in untouched.diagnoses],
    }
