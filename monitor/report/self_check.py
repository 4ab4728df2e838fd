"""What `monitor fit` says of its check on its own history."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from monitor.model import Found, Model
from monitor.settings import Settings
from monitor.text import counted, listed, rounded, when

_MOST_LISTED = 10
_FINDINGS = {
    "high": "read high",
    "low": "read low",
    "noisy": "was noisy",
    "stuck": "or one of its features was stuck",
    "outside": "had a feature far outside its usual range",
}

_Fault = list[tuple[str, Found]]  # the verdicts of one unit that overlap in time, each with its target


def self_check_lines(models: Sequence[Model], settings: Settings) -> list[str]:
    """For each group: the rate of diagnoses that was measured, what was found, and which limits had to rise."""
    lines = []
    for group in sorted({model.group for model in models}):
        checked = [model for model in models if model.group == group and model.provenance.found is not None]
        baselines = {model.target: model.baseline for model in checked if model.baseline}
        if not baselines:
            continue
        hours = max(baseline.hours for baseline in baselines.values())
        periods = counted(max(baseline.period_count for baseline in baselines.values()), "period")
        faults = _faults(checked)
        whose = f"The history of {group}" if group else "The history"
        text = f"{whose} has {periods} and {rounded(hours)} unit-hours. Judged by models that had not seen them, "
        if faults:
            count = "1 diagnosis" if len(faults) == 1 else f"{len(faults):,} diagnoses"
            text += f"they give {count}, or {rounded(1000 * len(faults) / hours)} in 1,000 unit-hours, true or false."
        else:
            text += "they give no diagnosis."
        asked = settings.verdicts.false_per_1000_hours
        if 1000 / hours > asked:
            text += f" They can't show a rate below {rounded(1000 / hours)} in 1,000 unit-hours,"
            text += f" and verdicts.false_per_1000_hours is {asked:g}."
        lines += [text, *_listing(faults)]
        if raised := [target for target, baseline in baselines.items() if baseline.was_raised]:
            lines.append(
                f"The limits of {listed(raised, most=_MOST_LISTED)} were raised, since many units passed them."
            )
    return lines


def _faults(models: Sequence[Model]) -> list[_Fault]:
    """In the order of their opening."""
    verdicts = [(model.target, found) for model in models for found in model.provenance.found or []]
    faults: list[_Fault] = []
    latest: dict[str, _Fault] = {}
    open_until: dict[str, float] = defaultdict(lambda: -np.inf)
    for target, found in sorted(verdicts, key=lambda verdict: verdict[1].opened):
        if found.opened > open_until[found.unit]:
            latest[found.unit] = []
            faults.append(latest[found.unit])
        latest[found.unit].append((target, found))
        open_until[found.unit] = max(open_until[found.unit], np.inf if found.closed is None else found.closed)
    return faults


def _listing(faults: list[_Fault]) -> list[str]:
    lines = ["Found in the history. What changed from a unit's own past is left out of training:"] if faults else []
    for fault in faults[:_MOST_LISTED]:
        target, first = fault[0]
        ends = [found.closed for _, found in fault if found.closed is not None]
        end = f"until {when(max(ends))}" if len(ends) == len(fault) else "to the end"
        others = len({name for name, _ in fault}) - 1
        more = f", with {counted(others, 'more target')}" if others else ""
        beside = " beside the fleet" * (first.basis == "fleet")
        lines.append(f"  {first.unit}: {target} {_FINDINGS[first.reason]}{beside} from {when(first.since)} {end}{more}")
    if faults[_MOST_LISTED:]:
        lines.append(f"  and {len(faults) - _MOST_LISTED:,} more.")
    return lines
