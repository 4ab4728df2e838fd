"""The whole fleet at a glance: its diagnoses, a map of units against sensors, and the top of the ranking."""

from dataclasses import dataclass

from monitor.diagnose.diagnosis import Diagnosis
from monitor.report.content import Fleet
from monitor.report.standings import Standing, ranked_units, standings
from monitor.report.unwatched import sentences
from monitor.report.watch_list import Watched
from monitor.settings import Settings

SYMBOLS = {"high": "▲", "low": "▼", "noisy": "≈", "stuck": "=", "outside": "!"}
MAP_KEY = {
    "own": "has changed",
    "fleet": "differs from the fleet",
    "suspect": "the likeliest cause",
    "restless": "often flagged, no verdict",
    "healthy": "healthy",
    "unwatched": "unwatched",
    "unknown": "too few records",
}

# Flags come in bursts, so a healthy unit's recent share is often several times alpha.
_RESTLESS_ALPHAS = 10
_MOST_RESTLESS_SHARE = 0.75


@dataclass(frozen=True)
class Cell:
    style: str  # keys of MAP_KEY
    symbol: str
    text: str


@dataclass(frozen=True)
class Overview:
    units: int
    anomalous_units: int
    diagnoses: list[Diagnosis]  # the worst of the open ones
    more_diagnoses: int
    watched: list[Watched]
    more_watched: int
    unwatched: list[tuple[str, str]]  # units and sentences
    more_unwatched: int
    targets: list[str]
    map: dict[str, list[Cell]]  # the worst units first, each with a cell for every target
    ranking: list[Standing]


def overview(fleet: Fleet, most_rows: int) -> Overview:
    """No list is longer than ``most_rows``, so a page stays small however large the fleet."""
    ranked = ranked_units(fleet.views)
    worst = ranked.names[:most_rows]
    entries = standings(fleet.views, set(worst))
    by_place = {(entry.unit, entry.target): entry for entry in entries}
    targets = [target.name for target in fleet.settings.targets]
    suspects = {(own.unit, own.first_suspect) for own in fleet.diagnoses}
    unwatched = sentences(fleet.unwatched)
    # A unit may have expired between the two looks at the state.
    present = [unit for unit in worst if (unit, targets[0]) in by_place]
    return Overview(
        units=len(ranked.names),
        anomalous_units=ranked.anomalous,
        diagnoses=fleet.diagnoses[:most_rows],
        more_diagnoses=len(fleet.diagnoses[most_rows:]),
        watched=fleet.watched[:most_rows],
        more_watched=len(fleet.watched[most_rows:]),
        unwatched=unwatched[:most_rows],
        more_unwatched=len(unwatched[most_rows:]),
        targets=targets,
        map={
            unit: [_cell(by_place[unit, target], (unit, target) in suspects, fleet.settings) for target in targets]
            for unit in present
        },
        ranking=entries[:most_rows],
    )


def _cell(entry: Standing, is_suspect: bool, settings: Settings) -> Cell:
    style = entry.basis or entry.state
    restless_share = min(_RESTLESS_ALPHAS * settings.target(entry.target).alpha, _MOST_RESTLESS_SHARE)
    if style == "healthy" and entry.recent_flagged_ratio > restless_share:
        style = "restless"
    if is_suspect:
        style += " suspect"
    text = f"{entry.target}: {entry.reason or entry.state}, {entry.recent_flagged_ratio:.0%} flagged recently"
    return Cell(style, SYMBOLS.get(entry.reason or "", ""), text)
