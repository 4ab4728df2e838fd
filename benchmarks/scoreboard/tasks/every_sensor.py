"""Real flights with every sensor watched, and injected faults. The test flights are held out from `init` too."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.scoreboard.aircraft import CESSNA, JET, Aircraft, Fault, mean_errors, with_faults
from benchmarks.scoreboard.commands import Model, Run
from benchmarks.scoreboard.results import stem
from benchmarks.scoreboard.table import Trial

CESSNA_FAULTS = [
    Fault("E1_EGT2", offset=25),
    Fault("E1_CHT3", offset=15),
    Fault("E1_OilT", offset=15),
    Fault("E1_OilP", gain=-0.05),
    Fault("E1_FFlow", gain=0.05),
    Fault("E1_RPM", gain=-0.03),
]
FURTHER_CESSNA_FAULTS = [
    Fault("E1_EGT4", offset=-30),
    Fault("E1_CHT1", offset=-20),
    Fault("E1_CHT4", gain=0.04, midway=True),
    Fault("E1_OilP", offset=6, midway=True),
]
JET_FAULTS = [
    Fault("FF_1", gain=0.04),
    Fault("EGT_2", offset=20),
    Fault("OIT_3", offset=8),
    Fault("N1_4", gain=-0.02),
]
FURTHER_JET_FAULTS = [
    Fault("FF_3", gain=-0.05),
    Fault("N2_2", gain=0.02),
    Fault("EGT_3", offset=-25, midway=True),
    Fault("OIT_1", offset=-8, midway=True),
]

_SIZE_TOLERANCE = 0.4


def fold_outcomes(run: Run, model: Model, test: Sequence[Path], faults: Sequence[Fault]) -> tuple[int, dict]:
    """The untouched flights with a diagnosis, and for each fault a Counter of its outcomes."""
    arguments = (test, faults, model.config["records"].get("active_when", {}))
    diagnoses = run.score(", ".join(map(stem, test)), model, run.cache.files(with_faults, *arguments)).diagnoses
    errors = run.cache.result(mean_errors, *arguments)
    outcomes = {fault: Counter() for fault in faults}
    for fault, counts in outcomes.items():
        for unit in map(fault.unit, test):
            counts[_outcome(diagnoses[diagnoses["unit"] == unit], fault, errors[unit])] += 1
    return len(set(diagnoses["unit"]) & set(map(stem, test))), outcomes


def _outcome(diagnoses: pd.DataFrame, fault: Fault, error: float) -> str:
    if len(diagnoses) != 1:
        return "several" if len(diagnoses) else "missed"
    diagnosis = diagnoses.iloc[0]
    if diagnosis["suspect"] != fault.field:
        return "wrong sensor"
    return "right" if abs(diagnosis["offset"] / error - 1) <= _SIZE_TOLERANCE else "wrong size"


def figures(run: Run, aircraft: Aircraft, faults: list[Fault], further_faults: list[Fault]) -> dict:
    """A fault is named if there is one diagnosis, with that sensor first."""
    untouched = 0
    first = Counter()
    further = Counter()
    for training, test in aircraft.folds():
        model = run.fit(run.init(training), training)
        diagnosed, outcomes = fold_outcomes(run, model, test, faults + further_faults)
        untouched += diagnosed
        for fault, counts in outcomes.items():
            (first if fault in faults else further).update(counts)
    return {
        "untouched": untouched,
        "named": first["right"] + first["wrong size"],
        "sized": first["right"],
        "missed": first["missed"],
        "further named": further["right"] + further["wrong size"],
        "further sized": further["right"],
    }


def _trial(aircraft: Aircraft, faults: list[Fault], further_faults: list[Fault]) -> Trial:
    flights = len(aircraft.flights)
    rows = {
        "untouched": f"Untouched flights with a diagnosis, of {flights}",
        "named": f"Injected faults named, of {flights * len(faults)}",
        "sized": "And sized within 40%",
        "missed": "With no diagnosis at all",
        "further named": f"Further injected faults named, of {flights * len(further_faults)}",
        "further sized": "And sized within 40%",
    }
    return Trial(partial(figures, aircraft=aircraft, faults=faults, further_faults=further_faults), rows)


CESSNA_TRIALS = [_trial(CESSNA, CESSNA_FAULTS, FURTHER_CESSNA_FAULTS)]
JET_TRIALS = [_trial(JET, JET_FAULTS, FURTHER_JET_FAULTS)]
