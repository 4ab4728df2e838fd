"""What FleetMonitor.score and FleetMonitor.evaluate return."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from monitor.errors import InputError, did_you_mean
from monitor.notebook.frames import Collector, frame_of
from monitor.offline.replay import Replay
from monitor.report import charts, evaluation, evidence, pages, reports
from monitor.report.content import Fleet
from monitor.report.standings import as_json
from monitor.report.unit_story import story_of
from monitor.report.work_list import work_list
from monitor.text import counted
from monitor.workflows.evaluating import Evaluated
from monitor.workflows.outputs import output_file
from monitor.workflows.scoring import result_lists

if TYPE_CHECKING:
    from pandas import DataFrame
    from plotly.graph_objects import Figure

_ROWS = 10  # of each list in a notebook


class Result:
    """Each DataFrame has the keys of the list of that name in `monitor score --json`. Times are in UTC."""

    def __init__(self, fleet: Fleet, replay: Replay, collector: Collector) -> None:
        self._fleet = fleet
        self._collector = collector
        self._lists = result_lists(fleet, replay, replay.events)

    @cached_property
    def alerts(self) -> "DataFrame":
        """A row for each time that someone would have been notified."""
        return frame_of(self._lists["alerts"], "id time unit field severity summary")

    @cached_property
    def diagnoses(self) -> "DataFrame":
        """Notices and closed ones too."""
        return frame_of(self._lists["diagnoses"], "id unit field severity since opened closed summary")

    @cached_property
    def incidents(self) -> "DataFrame":
        return frame_of(self._lists["incidents"], "id field severity since opened closed units summary")

    @cached_property
    def units(self) -> "DataFrame":
        """A row for each unit and target, the worst first."""
        return frame_of(msgspec.json.decode(as_json(self._fleet.entries))["units"], "rank unit target verdict")

    @cached_property
    def unwatched(self) -> "DataFrame":
        return frame_of([entry.as_json() for entry in self._fleet.unwatched], "unit target since cause")

    @cached_property
    def periods(self) -> "DataFrame":
        """Each closed period's mean `error` from the fleet's normal, with the `lower` and `upper` of a healthy one."""
        return self._collector.periods()

    @cached_property
    def records(self) -> "DataFrame":
        """A row for each record and target, as in `monitor score --records`."""
        return self._collector.records()

    def plot(self, diagnosis: Any = None, *, unit: str | None = None, field: str | None = None) -> "Figure":
        """The evidence of a diagnosis or an incident, or else of a ``unit``.

        ``diagnosis`` is an id, or a row that has one. ``field`` chooses another sensor than the one most in question.
        """
        fleet = self._fleet
        if field is not None and field not in fleet.settings.fields:
            raise InputError(f"There is no field {field!r}.{did_you_mean(field, fleet.settings.fields)}")
        if (diagnosis is None) == (unit is None):
            raise InputError("Give either a diagnosis or a unit.")
        shown = self._of_diagnosis(diagnosis, field) if unit is None else self._of_unit(str(unit), field)
        figures = pages.charts_of(fleet, [shown])
        if not figures:
            raise InputError(f"No readings of {shown.field} were kept.")
        return charts.as_plotly(figures[0])

    def _of_diagnosis(self, row: Any, field: str | None) -> evidence.Evidence:
        known = self._fleet.by_id
        wanted = getattr(row, "id", row)
        wanted = wanted.get("id") if isinstance(wanted, dict) else wanted
        if not isinstance(wanted, str) or wanted not in known:
            raise InputError(f"There is no diagnosis or incident {wanted!r}. Give one id, or one row that has it.")
        diagnosis = known[wanted]
        return evidence.during(self._fleet, diagnosis, field or diagnosis.field_name)

    def _of_unit(self, unit: str, field: str | None) -> evidence.Evidence:
        story = story_of(self._fleet, unit)
        if story is None:
            raise InputError(f"There is no unit {unit!r}.{did_you_mean(unit, [one.name for one in self._fleet.units])}")
        return evidence.of_field(self._fleet, story.unit, field or story.leading_field)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Writes the file that --report does."""
        with output_file(Path(path), []) as file:
            file.write(self._report())

    def _report(self) -> str:
        return reports.score_report(self._fleet, None)

    def _summary(self) -> list[str]:
        counts = [counted(len(self._lists[f"{noun}s"]), noun) for noun in ("alert", "incident")]
        units = counted(len(self._fleet.units), "unit")
        return [f"{units}, with {' and '.join(counts)}. Diagnoses, notices too: {len(self._lists['diagnoses']):,}."]

    def __repr__(self) -> str:
        return "\n".join(self._summary())

    def _repr_html_(self) -> str:
        return self._html()

    def _html(self, **more: Any) -> str:
        values = {"sentences": self._summary(), "work": work_list(self._fleet, _ROWS), "trade": None} | more
        return pages.render("notebook.html", link=lambda **query: None, **values)


class Evaluation(Result):
    """A Result of the time after the split, with the lists of `monitor evaluate --json`."""

    def __init__(self, evaluated: Evaluated, collector: Collector) -> None:
        super().__init__(evaluated.fleet, evaluated.replay, collector)
        self._evaluated = evaluated
        document = evaluated.as_json()
        self._lists |= {name: value for name, value in document.items() if isinstance(value, list)}
        #: The keys of --json that are no lists, such as `alerts_per_unit_year`, `flagged` and `changes`.
        self.figures: dict[str, Any] = {name: value for name, value in document.items() if name not in self._lists}

    @cached_property
    def entries(self) -> "DataFrame":
        """The maintenance log's, each with the id of the `alert` that foretold it."""
        return frame_of(self._lists["entries"], "unit time note alert alert_lead_hours found")

    @cached_property
    def trade(self) -> "DataFrame":
        """Alerts and finds at half, once and twice the tolerances."""
        return frame_of(self._lists["trade"], "tolerance_factor")

    @cached_property
    def fields(self) -> "DataFrame":
        """Those that bring the most alerts first."""
        return frame_of(self._lists["fields"], "field alerts")

    @cached_property
    def sensitivity(self) -> "DataFrame":
        """The smallest lasting error that each target would notice."""
        return frame_of(self._lists["sensitivity"], "target offset")

    def _report(self) -> str:
        return reports.evaluation_report(self._evaluated.evaluation, self._fleet, self._evaluated.changes)

    def _summary(self) -> list[str]:
        changes = self._evaluated.changes
        since = [f"Since the last round: {' '.join(changes.sentences())}"] if changes else []
        return [*evaluation.answers(self._evaluated.evaluation.assessment, self._fleet.settings), *since]

    def _repr_html_(self) -> str:
        return self._html(trade=(evaluation.TRADE_HEADER, evaluation.trade_rows(self._evaluated.evaluation)))
