"""Decides what a unit's one diagnosis is about, when it both differs from the fleet and has changed."""

from collections.abc import Sequence

from monitor.diagnose.kept import Look
from monitor.diagnose.suspects import CONVINCING, Explanation, Finding, find_suspects

# A change takes the sentence from a difference if it is half as large, or if the engineer has long known of that one.
_NEWS_SHARE = 0.25  # of the squared residuals
_OLD_NEWS_SECONDS = 86_400


def explain(verdicts: Sequence[Finding], look: Look) -> Explanation:
    """One explanation for a unit's open verdicts, of which there is at least one.

    A unit may differ from the fleet and have changed too. If one fault accounts for both, that is the explanation.
    Otherwise the change is the news, unless it is faint beside the difference.
    """
    changes = [verdict for verdict in verdicts if verdict.basis == "own"]
    if len(changes) == len(verdicts):
        return find_suspects(changes, look, "own")
    whole = find_suspects(verdicts, look, "fleet")
    if all(accounts_for(whole, change, look) for change in changes):
        return whole
    news = find_suspects(changes, look, "own")
    first = [own.suspects[0] for own in (whole, news) if own.suspects]
    if len(first) == 2 and first[0].field == first[1].field and first[0].fault == "gain":
        return whole  # what looks like a change is the same gain at another load
    differences = [verdict for verdict in verdicts if verdict.basis == "fleet"]
    difference = find_suspects(differences, look, "fleet", until=min(change.since for change in changes))
    return news if _outweighs(news, difference, look.time) else difference


def _outweighs(change: Explanation, difference: Explanation, now: float) -> bool:
    """Which of two separate faults the sentence is about. It mentions the other's targets."""
    known_since = difference.verdicts[0].opened
    needed = _NEWS_SHARE * difference.strength()
    if now - known_since > _OLD_NEWS_SECONDS:
        return change.strength() >= min(needed, CONVINCING)
    came_later = all(verdict.since > known_since for verdict in change.verdicts)
    if came_later and difference.suspects and not change.suspects:
        return False  # a named sensor tells the engineer more than a list of targets
    return change.strength() >= needed


def verdict_suspects(verdict: Finding, explanation: Explanation, look: Look) -> list[str]:
    """The suspects among one target's fields: the unit's, unless this verdict has another cause."""
    if not accounts_for(explanation, verdict, look):
        explanation = find_suspects([verdict], look, verdict.basis)
    fields = look.settings.target(verdict.target).fields
    return [suspect.field for suspect in explanation.suspects if suspect.field in fields] or [verdict.target]


def accounts_for(explanation: Explanation, verdict: Finding, look: Look) -> bool:
    """Whether the first suspect is one of the target's fields, and pushes it the way that it went."""
    covered = [(own.target, own.basis) for own in explanation.verdicts]
    if not explanation.suspects or (verdict.target, verdict.basis) not in covered:
        return False
    if explanation.suspects[0].field not in look.settings.target(verdict.target).fields:
        return False
    shift = explanation.shifts.get(verdict.target)
    if shift is None or verdict.reason not in ("high", "low"):
        return True
    if verdict.basis == "own" and explanation.suspects[0].fault == "gain":
        return True  # the error of a gain rises and falls with the load
    return (shift > 0) == (verdict.reason == "high")
