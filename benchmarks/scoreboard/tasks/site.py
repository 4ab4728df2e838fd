"""A simulated site whose shared thermometer fails for 20 days, while one pump has a fault of its own."""

from functools import partial

from benchmarks import shared_site
from benchmarks.scoreboard.commands import Run
from benchmarks.scoreboard.results import Scored
from benchmarks.scoreboard.table import Trial


def _causes(scored: Scored) -> str:
    return " + ".join(
        f"{own.unit if isinstance(own.unit, str) else 'fleet'} {own.field}" for own in scored.alerts.itertuples()
    )


def figures(run: Run, fault: str) -> dict:
    history, _ = run.cache.files(shared_site.tables, run.seed, "none")
    _, recent = run.cache.files(shared_site.tables, run.seed, fault)
    model = run.fit(run.init([history]), [history])
    return {
        "score": _causes(run.score(f"{fault}, by `score`", model, [recent])),
        "backtest": _causes(run.backtest(f"{fault}, by `backtest`", model, [recent], retrains=True)),
    }


TRIALS = [
    Trial(partial(figures, fault=fault), {"score": f"{words}: what alerts", "backtest": "The same by `backtest`"})
    for fault, words in (("offset", "It reads 6 too high"), ("frozen", "It is frozen"), ("step", "All oil is 6 hotter"))
]
