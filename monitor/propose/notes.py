"""What `init` tells the user beside the settings."""

import logging

import numpy as np

from monitor.intervals.plan import CYCLES_TO_RESAMPLE
from monitor.propose import naming
from monitor.propose.reading import Reading
from monitor.propose.survey import Survey
from monitor.propose.targets import Targets
from monitor.settings.patterns import UNIT
from monitor.text import counted, listed

log = logging.getLogger(__name__)

_SEVERAL = 1.5  # rows at one time


class Notes:
    """What the user should know, above all what became of each column."""

    def __init__(self) -> None:
        self.doubts: list[str] = []  # about the unit and the time, without which all the rest means little
        self.remarks: list[str] = []
        self._columns: dict[str, list[str]] = {}  # by what is said of them

    def leave_out(self, name: str, what: str) -> None:
        self._columns.setdefault(f"{what}, and is left out", []).append(name)

    def on_reading(self, reading: Reading, survey: Survey) -> None:
        """Also logs the doubts, so that they come before any error."""
        layout = reading.layout
        self.doubts = _doubts(reading)
        for doubt in self.doubts:
            log.warning("%s", doubt)
        surveyed = sum(map(len, reading.sets)) + len(reading.shared)
        units = {*survey.unit_names, *(own.unit for own in reading.sources if UNIT in (reading.files.unit or ""))}
        units -= {own.unit for own in reading.shared}
        self.remarks.append(f"Found {counted(len(units), 'unit')}: {listed(sorted(units), most=8)}.")
        if reading.shared:
            self.remarks.append(f"The readings of {listed([own.name for own in reading.shared])} serve every unit.")
        if surveyed < len(reading.sources):
            self.remarks.append(f"This rests on {surveyed} of the {len(reading.sources)} files.")
        if (cycles := len(np.unique(survey.cycle))) < CYCLES_TO_RESAMPLE:
            self.remarks.append(f"With only {counted(cycles, 'cycle')} in view, some features may be there by chance.")
        if survey.cut_short:
            self.remarks.append("Of the longest files, only the start was read.")
        for name in layout.unnamed:
            self.leave_out(name, "without a name of its own")
        for name in layout.text:
            self.leave_out(name, "text")
        for name in layout.numeric:
            if name not in survey.values:
                self.leave_out(name, "no reading" if layout.signal else "past the limit on columns")

    def explain(self, sensors: list[str], targets: Targets) -> None:
        chosen = [target.name for target in targets.chosen]
        for name in sensors:
            if name in targets.rejected:
                self._columns.setdefault(f"{targets.rejected[name]}, and is no target", []).append(name)
            elif name not in chosen:
                self.leave_out(name, "too often empty, or constant while the unit is active")
        if twins := [f"{target.name} ({target.twin})" for target in targets.chosen if target.twin]:
            self.remarks.append(
                "In effect, each of these is checked only against a copy of itself, which misses a fault that moves "
                f"both: {', '.join(twins)}."
            )
        if targets.weak and chosen:
            self.remarks.append(
                f"No sensor is explained well. {chosen[0]} is the best, and will show large faults only."
            )
        pairs = {frozenset((name, copy)): (name, copy) for name in chosen for copy in sorted(targets.copies[name])}
        for name, copy in pairs.values():
            both = " Both are targets: remove one, unless you need to know when they disagree."
            self.remarks.append(
                f"{copy} is just a copy of {name}. As its feature it would hide every fault.{both * (copy in chosen)}"
            )

    def sentences(self) -> list[str]:
        about_columns = [
            f"{names[0]} is {what}." if len(names) == 1 else f"Each of these is {what}: {', '.join(names)}."
            for what, names in self._columns.items()
        ]
        return [*self.remarks, *about_columns]


def _doubts(reading: Reading) -> list[str]:
    layout = reading.layout
    texts = [*layout.modes, *layout.text]
    doubts = []
    if not reading.unit_is_known:
        column = f'records.unit = "{texts[0]}" if that column names it, or ' if texts else ""
        doubts.append(
            f"The unit was not found, so each file is a unit, and none has a past in other files. Set {column}"
            'files.unit = "{unit}/*" if the folder names it, or "{unit}_*" if the start of the name does.'
        )
    elif reading.files.unit and UNIT not in reading.files.unit + (layout.names or ""):
        doubts.append("No path names a unit, so all files are taken as one machine's. If not, change files.unit.")
    if layout.repeats > _SEVERAL:
        perhaps = f", perhaps to {listed(texts, 'or')}" if texts else ""
        doubts.append(
            f"About {layout.repeats:.2g} rows of a unit have the same time. Unless its clock is coarse, they are of "
            f"several units or sensors: set records.unit or records.signal{perhaps}."
        )
    if not layout.time:
        likely = [name for name in (*texts, *layout.numeric) if naming.has_word(name, naming.CLOCK)] or layout.text
        column = (
            f' If "{likely[0]}" is one, set records.time to that, and see docs/input.md for its forms.'
            if likely
            else ""
        )
        doubts.append(f"The time was not found, so a row counts as a second.{column}")
    if layout.date_order_unknown:
        doubts.append("The dates may have the day or the month first: check records.date_order.")
    return doubts
