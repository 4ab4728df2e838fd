"""Verdicts on real data with injected faults, and on the simulated fleet. All settings are the defaults."""

import argparse
import logging
from collections.abc import Callable
from datetime import datetime

import numpy as np
from joblib import Parallel, delayed
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score

from benchmarks import simulated_trials
from benchmarks.common import (
    CORES,
    SUMMER,
    WINTER,
    changed,
    configured,
    flight_fold,
    print_table,
    read,
    score,
    with_column,
)
from monitor.detect.baseline import VOLATILITY_LAGS
from monitor.detect.windows import WINDOW
from monitor.ingest.batch import Batch
from monitor.intervals.scores import Status
from monitor.model import Model
from monitor.replay import fit_on_history
from monitor.report.standings import Standing
from monitor.stats.volatility import realized_volatility

FLIGHTS, WIND = configured("flights"), configured("wind")


def _frozen_from_the_middle(column: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(np.arange(len(column)) < len(column) // 2, column, column[len(column) // 2])


# case: the sensor, the fault, the right reason
FLIGHT_FAULTS: dict[str, tuple[str, Callable, str | None]] = {
    "Untouched": ("E1_FFlow", lambda column, rng: column, None),
    "Fuel flow 5% high": ("E1_FFlow", lambda column, rng: column * 1.05, "high"),
    "RPM 3% low": ("E1_RPM", lambda column, rng: column * 0.97, "high"),
    "Fuel flow frozen from mid-flight": ("E1_FFlow", _frozen_from_the_middle, "stuck"),
    "Fuel flow with 1 gal/h of noise": (
        "E1_FFlow",
        lambda column, rng: column + rng.normal(0, 1, len(column)),
        "noisy",
    ),
}


def injected_flights(fold: int, case: str) -> list[Batch]:
    sensor, fault, _ = FLIGHT_FAULTS[case]
    rng, flights = np.random.default_rng(fold), [read(FLIGHTS, [path]) for path in flight_fold(fold)[1]]
    return [with_column(f, FLIGHTS, sensor, fault(f.values[:, FLIGHTS.fields.index(sensor)], rng)) for f in flights]


def flight_verdicts(models: list[Model], fold: int, case: str) -> list[Standing]:
    return score(FLIGHTS, models, injected_flights(fold, case))[0]


def _airborne(batch: Batch) -> np.ndarray:
    return batch.values[batch.values[:, FLIGHTS.fields.index("IAS")] > 50]


def _peer_scores(fold: int) -> dict[str, np.ndarray]:
    """Per case and flight: the isolation forest's mean score, and the share of records past a sensor's fixed limits."""
    training = _airborne(read(FLIGHTS, flight_fold(fold)[0]))
    forest, (low, high) = IsolationForest(random_state=0).fit(training), np.quantile(training, [0.001, 0.999], axis=0)

    def scores(values: np.ndarray) -> tuple[float, float]:
        return -forest.score_samples(values).mean(), ((values < low) | (values > high)).any(axis=1).mean()

    return {
        case: np.array([scores(_airborne(flight)) for flight in injected_flights(fold, case)]) for case in FLIGHT_FAULTS
    }


def flights_table(models: list[list[Model]]) -> None:
    by_fold = [_peer_scores(fold) for fold in range(4)]
    peers = {case: np.concatenate([scores[case] for scores in by_fold]) for case in FLIGHT_FAULTS}
    # The peers get the best threshold in hindsight that lets one untouched flight through.
    thresholds, rows = np.sort(peers["Untouched"], axis=0)[-2], []
    for case, (sensor, _, reason) in FLIGHT_FAULTS.items():
        found = [s for fold in range(4) for s in flight_verdicts(models[fold], fold, case) if s.verdict == "anomalous"]
        ours = (
            [sum(s.reason == reason for s in found), sum(s.suspects[:1] == [sensor] for s in found)]
            if reason
            else ["", ""]
        )
        theirs = [
            f"{(peers[case][:, at] > thresholds[at]).sum()}"
            + (
                f" (AUC {roc_auc_score([0] * 12 + [1] * 12, np.r_[peers['Untouched'][:, at], peers[case][:, at]]):.2f})"
                if reason
                else ""
            )
            for at in range(2)
        ]
        rows.append([case, len(found), *ours, *theirs])
    header = ["Injected fault", "Anomalous", "Right reason", "Right first suspect", "Isolation forest", "Fixed limits"]
    print_table("Flights: 12 held-out flights", header, rows)


def opened(events: list[dict]) -> list[dict]:
    return [event for event in events if event["type"] == "verdict_opened"]


def power_loss(models: list[Model], winter: Batch, turbine: str, start: float) -> tuple[float, int]:
    """The days of operation until a 10% loss is found, and the verdicts on other turbines."""
    power = winter.values[:, WIND.fields.index("P_avg")]
    hit = (winter.unit == turbine) & (winter.time >= start)
    events = opened(
        score(WIND, models, [with_column(winter, WIND, "P_avg", np.where(hit, 0.9 * power, power))])[1].events
    )
    times = [datetime.fromisoformat(event["time"]).timestamp() for event in events if event["unit"] == turbine]
    found = min((time for time in times if time >= start), default=None)
    days = np.inf if found is None else (hit & (power > 0) & (winter.time <= found)).sum() / 144
    return float(days), sum(event["unit"] != turbine for event in events)


def wind_table(models: list[Model]) -> None:
    winter, rows = read(WIND, [WINTER]), []
    for turbine in sorted(set(winter.unit)):
        starts = np.quantile(winter.time[winter.unit == turbine], [0, 0.25, 0.5, 0.75])
        results = [power_loss(models, winter, turbine, start) for start in starts]
        rows.append([turbine, *(round(days, 1) for days, _ in results), sum(others for _, others in results)])
    untouched = len(opened(score(WIND, models, [winter])[1].events))
    header = ["Turbine", "From the start", "From 25%", "From 50%", "From 75%", "Verdicts on others"]
    print_table(
        f"Wind: days of operation to find an injected 10% power loss. Verdicts untouched: {untouched}", header, rows
    )


def _log_volatility(model: Model, values: np.ndarray) -> np.ndarray:
    scores = model.score(values[:, :-1], values[:, -1], model.alpha)
    z = ((values[:, -1] - scores.expected) / scores.scale)[scores.status <= Status.FLAGGED]
    return np.log(realized_volatility(np.clip(np.diff(z), -20, 20), WINDOW) / WINDOW + 1e-6)


def volatility_table(flight_models: list[list[Model]], wind_model: Model) -> None:
    winter = read(WIND, [WINTER])
    running = winter[winter.values[:, WIND.fields.index("P_avg")] > 0]
    tasks = {
        "Flights": [
            (m[0], _airborne(f)) for fold, m in enumerate(flight_models) for f in injected_flights(fold, "Untouched")
        ],
        "Wind": [(wind_model, running.values[running.unit == unit]) for unit in sorted(set(winter.unit))],
    }
    rows = []
    for task, units in tasks.items():
        errors = []
        for model, values in units:
            windows = np.lib.stride_tricks.sliding_window_view(_log_volatility(model, values), VOLATILITY_LAGS + 1)
            history, volatility = windows[:, :-1], model.baseline.volatility
            forecasts = [volatility.forecast(history), *(history[:, -lags:].mean(axis=1) for lags in (4, 8, 24))]
            errors.append((np.column_stack(forecasts) - windows[:, -1:]) ** 2)
        rows.append([task, *np.concatenate(errors).mean(axis=0).tolist()])
    header = ["Task", "Normalised ARFIMA", "Mean of last 4", "Mean of last 8", "Mean of last 24"]
    print_table("Mean squared error of the next window's log volatility, on held-out data", header, rows)


def real_data(seed: int) -> None:
    def fitted(settings, paths):
        return fit_on_history(changed(settings, model={"seed": seed}), [read(settings, paths)], 1)

    jobs = [(FLIGHTS, flight_fold(fold)[0]) for fold in range(4)] + [(WIND, [SUMMER])]
    *flight_models, wind_models = Parallel(CORES)(delayed(fitted)(*job) for job in jobs)
    flights_table(flight_models)
    wind_table(wind_models)
    volatility_table(flight_models, wind_models[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["real", "simulated"])
    parser.add_argument("--seed", type=int, default=0, help="of the fits to real data")
    parser.add_argument("--seeds", type=int, default=3, help="the number of simulated fleets")
    parser.add_argument("--refits", type=int, default=30, help="for the simulated fleets; fewer is quicker")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    if arguments.only != "simulated":
        real_data(arguments.seed)
    if arguments.only != "real":
        simulated_trials.print_all(arguments.seeds, arguments.refits)


if __name__ == "__main__":
    main()
