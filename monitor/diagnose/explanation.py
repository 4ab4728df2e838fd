"""Decides what a unit's diagnosis is about: one fault behind all its verdicts, or a later fault that is news."""

from collections.abc import Collection, Sequence

from monitor.diagnose.case import Finding
from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.kept import Look
from monitor.diagnose.suspects import CONVINCING, Explanation, accounts_for, find_suspects
from monitor.text import DAY

_NEWS_SHARE = 0.25  # of the squared residuals: a change is the news if it is half as large as what was there
# A fault reaches the sensors that lag within so many records, or within so many seconds if that is sooner.
_SPREADING_RECORDS = 256
_SPREADING_SECONDS = 6 * 3600
_FEWEST_RECORDS = 8  # to clear a suspect of a later verdict; twice as many settle that it is to blame


def explain(verdicts: Sequence[Finding], look: Look, ignored: Collection[str] = ()) -> Explanation:
    """One explanation for some open verdicts, of which there is at least one. ``ignored`` is as in ``find_suspects``.

    A unit may differ from the fleet and have changed too. If one fault accounts for both, that is the explanation.
    Otherwise it is about the change, unless that is faint beside the difference.
    """
    changes = [verdict for verdict in verdicts if verdict.basis == "own"]
    if len(changes) == len(verdicts):
        return find_suspects(changes, look, "own", ignored=ignored)
    whole = find_suspects(verdicts, look, "fleet", ignored=ignored)
    if all(accounts_for(whole, change, look) for change in changes):
        return whole

    news = find_suspects(changes, look, "own", ignored=ignored)
    first = [own.suspects[0] for own in (whole, news) if own.suspects]
    if len(first) == 2 and first[0].field == first[1].field and first[0].fault == "gain":
        return whole  # what looks like a change is the same gain at another load
    differences = [verdict for verdict in verdicts if verdict.basis == "fleet"]
    difference = find_suspects(differences, look, "fleet", min(change.since for change in changes), ignored)
    came_later = all(change.since > differences[0].opened for change in changes)
    if came_later and difference.suspects and not news.suspects:
        return difference  # a named sensor tells the engineer more than a list of targets
    return news if news.strength() >= _NEWS_SHARE * difference.strength() else difference


def later_verdicts(verdicts: Sequence[Finding], diagnosis: Diagnosis, look: Look) -> list[Finding]:
    """Those that began well after the diagnosis opened, and have not been put down to its fault."""
    cadences = [model.baseline.cadence for _, _, model in look.served() if model.baseline]
    settled = diagnosis.opened + min(_SPREADING_RECORDS * max([1.0, *cadences]), _SPREADING_SECONDS)
    return [own for own in verdicts if own.since > settled and not own.explained and own.superseded is None]


def is_new_fault(later: list[Finding], verdicts: Sequence[Finding], diagnosis: Diagnosis, look: Look) -> bool | None:
    """Whether the ``later`` among the open ``verdicts`` have a cause of their own. None if it is too soon to tell."""
    earlier = [own for own in verdicts if own not in later]
    if not earlier:
        return False
    basis = "own" if any(own.basis == "own" for own in later) else "fleet"
    ignored = {own.target for own in earlier}
    news = find_suspects(later, look, basis, ignored=ignored)
    records = max((len(news.checks[own.target].time) for own in later if own.target in news.checks), default=0)

    # The fields that the diagnosis is about: its suspects, or those that have plainly moved.
    known = {own.field for own in diagnosis.suspects} or {own.field for own in diagnosis.movements if own.plain}
    if all(known.intersection(look.settings.target(own.target).fields) for own in later):
        if records < _FEWEST_RECORDS:
            return None
        named = {own.field for own in news.suspects}
        if named & known or not named or not diagnosis.suspects:
            return None if records < 2 * _FEWEST_RECORDS else False
    if look.time - diagnosis.opened > DAY:
        return True
    # While the first fault is fresh, a faint verdict beside it is likelier its side effect.
    before = find_suspects(earlier, look, diagnosis.basis)
    return True if news.strength() >= min(_NEWS_SHARE * before.strength(), CONVINCING) else None


def verdict_suspects(verdict: Finding, explanation: Explanation, look: Look) -> list[str]:
    """The suspects among one target's fields: the unit's, unless this verdict has another cause."""
    if not accounts_for(explanation, verdict, look):
        explanation = find_suspects([verdict], look, verdict.basis)
    fields = look.settings.target(verdict.target).fields
    return [suspect.field for suspect in explanation.suspects if suspect.field in fields] or [verdict.target]
