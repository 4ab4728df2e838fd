"""The tasks whose faults we did not inject: pumps, solar inverters and NASA's simulated turbofans."""

import numpy as np
import pandas as pd

from benchmarks.common import assessed
from benchmarks.detection.verdicts import as_replayed, verdicts_on
from benchmarks.tasks import HEALTHY_FLIGHTS_LEFT, Split
from monitor.model import Model

_SIXTH_OF_JUNE = pd.Timestamp("2020-06-06").timestamp()


def pump(split: Split, models: list[Model]) -> dict:
    """A run counts as found if any verdict opens during its fault, and as early if one opens before."""
    verdicts = verdicts_on(split, models)
    delays = []
    early = 0
    for unit, fault in split.truth[split.truth["anomaly"] > 0].groupby("unit")["time"]:
        opened = verdicts.loc[verdicts["unit"] == unit, "opened"]
        during = opened[opened.between(fault.min(), fault.max())]
        early += bool((opened < fault.min()).any())
        if len(during):
            delays.append(during.min() - fault.min())
    return {"found": len(delays), "early": early, "delay": float(np.median(delays or [np.inf]))}


def inverter_labels(june: pd.DataFrame) -> tuple[set[str], set[str]]:
    """The weak inverters and the sound ones. They are model-labelled, by their yield beside the median inverter's."""
    producing = june[june["AC_POWER"] > 0]
    usual_yield = producing.groupby("time")["AC_POWER"].median()
    own = june.assign(usual=june["time"].map(usual_yield)).groupby("unit")[["AC_POWER", "usual"]].sum()
    share = own["AC_POWER"] / own["usual"]
    with_outage = set(june.loc[(june["AC_POWER"] == 0) & (june["IRRADIATION"] > 0.2), "unit"])
    return set(share.index[share < 0.9]), set(share.index[share > 0.97]) - with_outage


def solar(split: Split, models: list[Model]) -> dict:
    verdicts = verdicts_on(split, models)
    weak, sound = inverter_labels(split.truth)
    return {
        "weak": len(weak),
        "weak found": len(weak & set(verdicts.loc[verdicts["opened"] < _SIXTH_OF_JUNE, "unit"])),
        "sound": len(sound),
        "sound blamed": len(sound & set(verdicts["unit"])),
        "verdicts": len(verdicts),
        "power first": int((verdicts["suspect"] == "AC_POWER").sum()),
    }


def turbofans(split: Split, models: list[Model]) -> dict:
    first = verdicts_on(split, models).groupby("unit")["opened"].min().reset_index()
    left = first.merge(split.truth, left_on=["unit", "opened"], right_on=["unit", "time"])["flights_left"]
    in_time = left[left.between(10, HEALTHY_FLIGHTS_LEFT)]
    return {"warned": len(in_time), "ahead": float(in_time.median()), "early": int((left > HEALTHY_FLIGHTS_LEFT).sum())}


def untouched(split: Split, models: list[Model]) -> dict:
    """Diagnoses on records that are taken as healthy, and the hours of operation that were judged."""
    result = assessed(split.settings, models, [as_replayed(split, models)])
    return {"false": len(result.false), "units": len({own.unit for own in result.false}), "hours": result.unit_hours}
