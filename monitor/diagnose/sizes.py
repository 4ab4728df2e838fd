"""What a suspect's own readings add to its sentence: what it should read, where it is stuck, and how it grows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isclose

import numpy as np

from monitor.diagnose.case import Verdict
from monitor.diagnose.check import Check
from monitor.diagnose.course import growth
from monitor.diagnose.diagnosis import Suspect
from monitor.diagnose.wander import wander_of
from monitor.encoding import CENTRE, UNKNOWN_MODE
from monitor.ingest.modes import shown_mode
from monitor.stats.spread import median

SAME_SIZE = 0.05  # a new estimate this near the last is no news, and the sentence stays as it is

_FEWEST_ALIKE = 4  # readings that make a constant
_FEWEST_POINTS = 3  # of a course, before it tells more than the search
_NEXT_TO_NOTHING = 0.25
_WELL_KNOWN = 0.15  # a feature's usual residual, over its standard deviation
_NEAR_ZERO = 0.05  # of a usual range


def described(suspect: Suspect, checks: Mapping[str, Check]) -> Suspect:
    """A sensor that has died is stuck, however its residuals look."""
    having = [check for check in checks.values() if suspect.field in check.target.fields]
    if suspect.fault == "outside":
        having = [check for check in having if _beyond(check, suspect.field) is not None]
    if not having:
        return suspect
    check = max(having, key=lambda own: len(own.time))
    place = check.target.fields.index(suspect.field)
    encoding = check.model.encoding
    is_late = check.time >= median(check.time)
    latest = check.reading(suspect.field)[is_late]
    level = float(median(latest))
    if place in encoding.modes:
        unknown = check.values[check.encoded[:, place] == UNKNOWN_MODE, place]
        return replace(suspect, mode=shown_mode(unknown[-1])) if len(unknown) else suspect

    # Models of earlier releases know no frames.
    width = float(encoding.width[place] * check.stretch[place]) if len(encoding.width) else np.inf
    change = level - float(check.frame[CENTRE, place]) if width < np.inf else 0.0
    if suspect.fault == "stuck" and not suspect.quiet:  # it may have come and gone
        values, counts = np.unique(check.reading(suspect.field), return_counts=True)
        return replace(suspect, value=float(values[counts.argmax()])) if counts.max() > 1 else suspect
    is_constant = len(latest) >= _FEWEST_ALIKE and np.mean(latest == level) > 0.8
    # A coarse sensor with an offset may stand still for a while, but hardly at zero.
    is_dead = level == 0 or suspect.offset is None or (abs(change) > width and encoding.change_rate[place] > 0.5)
    if is_constant and is_dead:
        return Suspect(suspect.field, "stuck", value=level, expected=suspect.expected)
    if suspect.fault == "outside":
        return replace(suspect, beyond=_beyond(check, suspect.field))
    return suspect


def _beyond(check: Check, field: str) -> float | None:
    """How far the readings that are not scored lie outside the training range. Only features have such a range."""
    if field not in check.target.features:
        return None
    place = check.target.features.index(field)
    low = check.model.input_low[place]
    high = check.model.input_high[place]
    readings = check.encoded[:, place]
    outside = readings[(readings < low) | (readings > high)]
    if not len(outside):
        return None
    level = float(median(outside))
    margin = (high - low) / 4  # the model scores half of that range beyond it on each side
    return float((level - np.clip(level, low + margin, high - margin)) * check.stretch[place])


def dead_field(checks: Mapping[str, Check], targets: Sequence[str], blameless: set[str]) -> Suspect | None:
    """A field of these ``targets`` that reads next to nothing, where the other fields say that it should read much.

    Left to the search, its twin would be blamed for reading many times too high.
    """
    for witness in (checks[target] for target in targets if target in checks):
        for name in reversed(witness.target.fields):
            check = checks.get(name, witness)  # a field that is watched itself has a better judge
            if name not in blameless and (suspect := _if_dead(name, check)):
                return suspect
    return None


def _if_dead(name: str, check: Check) -> Suspect | None:
    place = check.target.fields.index(name)
    if not _rests_at_zero(check, place):
        return None
    usual = float(check.frame[CENTRE, place])
    reading = float(np.abs(check.reading(name)).mean())
    if reading > 2 * _NEXT_TO_NOTHING * usual:  # then it is rather the others that read too much
        return None
    expected = float(check.should_read(name).mean())
    is_dead = expected > _NEXT_TO_NOTHING * usual and reading < _NEXT_TO_NOTHING * expected
    return Suspect(name, "gain", reading - expected, reading / expected - 1, expected=expected) if is_dead else None


def low_reading_first(suspects: list[Suspect], checks: Mapping[str, Check]) -> list[Suspect]:
    """Of ``suspects`` that fit alike. Where two watched sensors disagree, the one that reads too little comes first.

    Ice, dirt and wear all take a sensor toward its rest at zero, and little takes it the other way.
    """
    check = checks.get(suspects[0].field) if suspects and (suspects[0].offset or 0) > 0 else None
    if check is None:
        return suspects
    features = check.target.features
    resting = {name for place, name in enumerate(features) if name in checks and _reaches_zero(check, place)}
    return sorted(suspects, key=lambda suspect: not (suspect.field in resting and (suspect.offset or 0) < 0))


def _rests_at_zero(check: Check, place: int) -> bool:
    """Whether zero means nothing at all, as for wind or power, and is no ordinary reading, as for a temperature."""
    encoding = check.model.encoding
    if not len(encoding.width) or not 0 < encoding.width[place] < np.inf or check.frame[CENTRE, place] <= 0:
        return False
    if place == len(check.target.features):
        return True  # a target's own model is to be believed
    cross_check = check.model.cross_check
    if cross_check.scale[place] > _WELL_KNOWN * cross_check.sd[place]:
        return False  # the others can't tell what it should read, as with a flap that is rightly at rest
    return _reaches_zero(check, place)


def _reaches_zero(check: Check, place: int) -> bool:
    """Whether a feature's readings in the history begin at zero."""
    widths = check.model.encoding.width
    low = check.model.input_low[place]
    high = check.model.input_high[place]
    return bool(len(widths) and abs(low + (high - low) / 4) < _NEAR_ZERO * widths[place])


def anchored(suspect: Suspect, checks: Mapping[str, Check], verdicts: Sequence[Verdict]) -> Suspect:
    """With what it should read, and with the verdict that its size is to follow."""
    having = [check for check in checks.values() if suspect.field in check.target.fields]
    having = [check for check in having if suspect.field not in check.target.text_features]
    if not having:
        return suspect
    by_size = sorted(verdicts, key=lambda verdict: (verdict.target == suspect.field, verdict.tolerances), reverse=True)
    witnesses = [check for verdict in by_size for check in having if check.target.name == verdict.target]
    check = (witnesses or having)[0]
    place = check.target.fields.index(suspect.field)
    if suspect.field in checks and checks[suspect.field].model.baseline:
        suspect = replace(suspect, tolerance=wander_of(checks[suspect.field].model).tolerance)
    if witnesses:
        suspect = replace(suspect, witness=check.target.name)
    if suspect.value == 0 and not suspect.expected:  # the fields that it is judged by may have died with it
        expected = float(check.should_read(suspect.field).mean())
        usual = float(check.frame[CENTRE, place]) if len(check.model.encoding.width) else 0.0
        return replace(suspect, expected=expected if abs(expected) > _NEXT_TO_NOTHING * abs(usual) else usual)
    if not suspect.offset:
        return suspect
    reading = float(check.reading(suspect.field).mean())
    if suspect.field == check.target.name:
        return _as_target(replace(suspect, expected=reading - check.residual), check)
    return replace(suspect, expected=reading - suspect.offset, per_error=suspect.offset / (check.residual or np.inf))


def _as_target(suspect: Suspect, check: Check) -> Suspect:
    """The search loses its way at many times the right reading. A target's own errors tell that plainly."""
    expected = check.should_read(suspect.field)
    if not 0 < expected.mean() < check.residual:
        return suspect
    gain = float(check.residual / expected.mean())
    is_gain = np.abs(check.errors - gain * expected).mean() < np.abs(check.errors - check.residual).mean()
    return replace(
        suspect, fault="gain" if is_gain else "offset", offset=check.residual, gain=gain if is_gain else None
    )


def witness_of(suspect: Suspect, verdicts: Sequence[Verdict]) -> Verdict | None:
    """Of two verdicts on that target, the larger."""
    witnesses = [verdict for verdict in verdicts if verdict.target == suspect.witness]
    return max(witnesses, key=lambda verdict: verdict.tolerances, default=None)


def resized(suspect: Suspect, verdicts: Sequence[Verdict], now: float) -> Suspect:
    """By the course of its witness's verdict, which knows more records than a search, and their order."""
    witness = witness_of(suspect, verdicts)
    if witness and witness.reason == suspect.fault == "noisy" and witness.size.error > (suspect.scatter or 0) * 1.5:
        return replace(suspect, scatter=witness.size.error)
    if not (witness and suspect.offset) or witness.reason not in ("high", "low"):
        return suspect
    is_plain_offset = suspect.field == witness.target and suspect.gain is None
    # The course decides the severity, so an alert must not tell of less than that is certain of.
    is_understated = is_plain_offset and abs(witness.size.certain) > abs(suspect.offset)
    if len(witness.course) < _FEWEST_POINTS and not is_understated:
        return suspect
    growing = growth(witness.course, witness.side, now)
    if not (is_plain_offset or ((growing or witness.size.in_spikes or suspect.rate) and not suspect.is_useless)):
        return suspect  # a gain, or a feature's size, is better left to the next search
    offset = suspect.per_error * (growing.present if growing else witness.size.error)
    is_same_kind = (bool(growing), witness.size.in_spikes) == (bool(suspect.rate), suspect.in_spikes)
    # A verdict outlasts its fault, whose size must not fade to nothing meanwhile.
    if offset / suspect.offset < 0.5 or (is_same_kind and isclose(offset, suspect.offset, rel_tol=SAME_SIZE)):
        return suspect
    is_known = suspect.field == witness.target and np.isfinite(witness.size.expected)
    return replace(
        suspect,
        fault="offset",
        offset=offset,
        gain=None,
        rate=suspect.per_error * growing.rates[1] if growing else None,
        expected=witness.size.expected if is_known else suspect.expected,
        in_spikes=witness.size.in_spikes and not growing,
    )
