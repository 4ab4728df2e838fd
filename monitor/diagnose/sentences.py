"""Puts a diagnosis in one sentence: the field, what it reads against what it should, since when, and one caveat."""

from math import floor, isfinite, log10

from monitor.diagnose.diagnosis import Crossing, Diagnosis, Suspect
from monitor.failures import guarded
from monitor.text import DAY, listed, rounded, when

_SPANS = (("a day", DAY), ("an hour", 3600), ("a minute", 60))
_MANY_TIMES = 2  # from this factor on, a percentage would mislead
_NEXT_TO_NOTHING = 0.25  # of what it should read


@guarded("sentence", lambda diagnosis: f"Something is wrong with {listed(diagnosis.targets)}")
def summary(diagnosis: Diagnosis) -> str:
    """Without a full stop. A unit's name is for the caller to put before it."""
    sentence = f"{_finding(diagnosis)}, since {when(diagnosis.since)}"
    if diagnosis.crossing:
        sentence += f", and {_crossing(diagnosis.crossing, diagnosis)}"
    caveat = _caveat(diagnosis)
    return f"{sentence}; {caveat}" if caveat else sentence


def with_unit(diagnosis: Diagnosis) -> str:
    """The sentence as it stands alone."""
    return summary(diagnosis) if diagnosis.is_incident else f"{diagnosis.unit}: {summary(diagnosis)}"


def _finding(diagnosis: Diagnosis) -> str:
    subject = diagnosis.subject
    if diagnosis.cause == "logger":
        return "The logger's clock is off from that of the shared sensors"
    if subject is None:
        return f"Something is wrong with {listed(diagnosis.targets)}"
    what = _described(subject, diagnosis.measures.get(subject.field, ""))
    if not diagnosis.suspects and subject.fault == "outside":
        what = "runs in conditions that the history lacks, and is not scored"
    elif not diagnosis.suspects:  # the machine has changed, and what it did tells more than a model's error
        for moved in diagnosis.movements:
            if moved.field == subject.field and moved.plain and moved.level is not None:
                measure = diagnosis.measures.get(moved.field, "")
                level = _reading(moved.level, moved.change, measure)
                verb = _side(moved.change, "risen", "fallen")
                what = f"has {verb} by about {_amount(moved.change, measure)}, to {level}"
    if not diagnosis.is_incident:
        return f"{subject.field} {what}"
    units = f"units of {diagnosis.group}" if diagnosis.group else "units"
    if subject.shared:
        return f"{subject.field}, which the {units} share, {what}"
    return f"In most {units}, {subject.field} {what}"


def _described(suspect: Suspect, measure: str) -> str:
    """As in "reads about 15 too high"."""
    if suspect.fault == "noisy":
        swings = f", by about {_amount(suspect.scatter, measure)} either way" if suspect.scatter else ""
        return f"is noisier than it should be{swings}"
    if suspect.quiet:
        return "varies far less than it should"
    if suspect.fault == "stuck":
        if suspect.value == 0 and suspect.expected:
            return f"reads 0 instead of about {_reading(suspect.expected, suspect.expected, measure)}"
        return "is stuck" if suspect.value is None else f"is stuck at {suspect.value:.6g} {measure}".rstrip()
    if suspect.mode:
        return f"is {suspect.mode}, which the history never had"
    if suspect.beyond:
        how_far = f"{_amount(suspect.beyond, measure)} {_side(suspect.beyond, 'above', 'below')}"
        return f"reads outside its usual range, about {how_far} it"
    if suspect.fault == "outside":
        return "reads far outside its usual range"
    if not suspect.offset:  # format 1 stored no sizes
        return "seems to read wrong"
    return _sized(suspect, suspect.offset, measure)


def _sized(suspect: Suspect, offset: float, measure: str) -> str:
    expected = suspect.expected
    size = _amount(offset, measure)
    against = ""
    if expected is not None and isfinite(expected):
        should = _reading(expected, offset, measure)
        reading = float(_reading(expected, offset, "").replace(",", "")) + float(f"{offset:.2g}")
        is_far_smaller = abs(expected + offset) < _NEXT_TO_NOTHING * abs(expected)
        against = f"{_reading(expected + offset if is_far_smaller else reading, offset, '')} instead of {should}"
        factor = 1 + offset / expected if expected > 0 else 1.0
        if suspect.gain is not None and factor >= _MANY_TIMES:
            return f"reads about {rounded(factor)} times what it should ({against})"
        if against.startswith("0 ") and expected > 0:
            return f"reads next to nothing instead of about {should}"
        if 0 < factor < _NEXT_TO_NOTHING and not (suspect.rate or suspect.in_spikes):
            return f"reads only about {against}"
        against = f" ({against})"
    if suspect.gain is not None:
        size += f" ({rounded(abs(100 * suspect.gain))}%)"
    error = f"about {size} too {_side(offset, 'high', 'low')}{against}"
    if suspect.in_spikes:
        return f"has spikes, in which it reads {error}"
    if not suspect.rate:
        return f"reads {error}"
    span, seconds = next((entry for entry in _SPANS if abs(suspect.rate * entry[1]) < abs(offset)), _SPANS[-1])
    return f"now reads {error}, and that grows by about {_amount(suspect.rate * seconds, measure)} {span}"


def _crossing(crossing: Crossing, diagnosis: Diagnosis) -> str:
    limit = f"its limit of {crossing.limit:g} {diagnosis.measures.get(crossing.field, '')}".rstrip()
    if crossing.earliest is None or crossing.latest is None:
        return f"{'' if crossing.field == diagnosis.field_name else f'{crossing.field} '}has passed {limit}"
    times = [when(crossing.earliest), when(crossing.latest)]
    if crossing.latest - crossing.earliest > 2 * DAY:
        times = [time.partition(" ")[0] if time.endswith("UTC") else time for time in times]
    return f"should reach {limit} between {times[0]} and {times[1]}"


def _caveat(diagnosis: Diagnosis) -> str:
    """The one that matters most to whoever goes to look."""
    if diagnosis.with_fleet:
        return "most other units are off too"
    others = [target for target in diagnosis.targets if target != diagnosis.field_name]
    if others and diagnosis.subject and not diagnosis.suspects:
        return (
            f"{listed(others, most=3)} {'is' if len(others) == 1 else 'are'} off too, so no single sensor explains it"
        )
    if diagnosis.episode > 1:
        return "it comes and goes"
    if diagnosis.unfamiliar:
        return "this rests on unfamiliar conditions, in which the model may be wrong"
    alternatives = [suspect.field for suspect in diagnosis.suspects[1:]]
    return f"a fault in {listed(alternatives, 'or')} would look much the same" if alternatives else ""


def _amount(size: float, measure: str) -> str:
    return f"{rounded(abs(size))} {measure}".rstrip()


def _reading(value: float, error: float, measure: str) -> str:
    """To the same place as the ``error``'s second digit, so that the numbers of a sentence add up."""
    decimals = 1 - floor(log10(abs(error)))
    text = f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}" if abs(value) < 1e12 else f"{value:.2g}"
    return f"{text.rstrip('0').rstrip('.') if '.' in text and 'e' not in text else text} {measure}".rstrip()


def _side(size: float, positive: str, negative: str) -> str:
    return positive if size > 0 else negative
