"""The whole fleet at a glance: a map of units against sensors, and the top of the ranking."""

from dataclasses import dataclass

from monitor.report.content import Fleet
from monitor.report.standings import Standing, ranked_units, standings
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
    targets: list[str]
    map: dict[str, list[Cell]]  # the worst units first, each with a cell for every target
    ranking: list[Standing]


def overview(fleet: Fleet, most_rows: int, words: str = "") -> Overview:
    """No list is longer than ``most_rows``. With ``words``, it has only the units whose names hold one of them."""
    ranked = ranked_units(fleet.views)
    wanted = words.casefold().split() or [""]
    worst = [name for name in ranked.names if any(word in name.casefold() for word in wanted)][:most_rows]
    entries = standings(fleet.views, set(worst))
    by_place = {(entry.unit, entry.target): entry for entry in entries}
    targets = [target.name for target in fleet.settings.targets]
    suspects = {(diagnosis.unit, diagnosis.first_suspect) for diagnosis in fleet.diagnoses}
    cells = {
        unit: [_cell(by_place[unit, target], (unit, target) in suspects, fleet.settings) for target in targets]
        for unit in worst
    }
    return Overview(len(ranked.names), ranked.anomalous, targets, cells, entries[:most_rows])


def _cell(entry: Standing, is_suspect: bool, settings: Settings) -> Cell:
    style = entry.basis or entry.state
    restless_share = min(_RESTLESS_ALPHAS * settings.target(entry.target).alpha, _MOST_RESTLESS_SHARE)
    if style == "healthy" and entry.recent_flagged_ratio > restless_share:
        style = "restless"
    if is_suspect:
        style += " suspect"
    text = f"{entry.target}: {entry.reason or entry.state}, {entry.recent_flagged_ratio:.0%} flagged recently"
    return Cell(style, SYMBOLS.get(entry.reason or "", ""), text)
