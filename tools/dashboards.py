"""Generates the Grafana dashboards. `python -m tools.dashboards` rewrites deploy/grafana/dashboards."""

import json
from pathlib import Path

from grafana_foundation_sdk.builders import dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

DIRECTORY = Path(__file__).parent.parent / "deploy" / "grafana" / "dashboards"

_SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
_JOB = 'job="$job"'
_TARGET = f'{_JOB},target="$target"'
_WHOLE_UNIT = f'{_JOB},unit="$unit"'
_UNIT = f'{_TARGET},unit="$unit"'
_SEVERITY_COLOURS = {"critical": "red", "warning": "orange", "notice": "text"}
# Grafana 12.2 has moved these two options, so each stands in both of its places.
_WRAPPED = {"custom.cellOptions": {"type": "auto", "wrapText": True}, "custom.wrapText": True}
_HIDDEN = {"custom.hidden": True, "custom.hideFrom.viz": True}


def _panel(kind, title: str, span: int, height: int, unit: str = "none"):
    return kind.Panel().title(title).datasource(_SOURCE).span(span).height(height).unit(unit)


def _lines(title: str, queries: dict[str, str], unit: str = "none", span: int = 12):
    panel = _panel(timeseries, title, span, 8, unit)
    for name, (legend, expression) in zip("ABCD", queries.items(), strict=False):
        panel.with_target(prometheus.Dataquery().ref_id(name).expr(expression).legend_format(legend))
    return panel


def _band(title: str, queries: dict[str, str]):
    """The area between the ``queries`` "lower" and "upper" is filled."""
    fill = {"custom.fillBelowTo": "lower", "custom.fillOpacity": 15, "custom.lineWidth": 0}
    panel = _lines(title, queries, span=24).override_by_name("upper", _properties(fill))
    return panel.override_by_name("lower", _properties({"custom.lineWidth": 0}))


def _annotation(name: str, metric: str, colour: str) -> dict:
    """A line at each time that a unit's ``metric`` has held. The builder lacks these options of Prometheus's."""
    return {
        "name": name,
        "datasource": _SOURCE,
        "enable": True,
        "iconColor": colour,
        "expr": f"1000 * max({metric}{{{_WHOLE_UNIT}}})",
        "titleFormat": name,
        "useValueForTime": True,
    }


def _number(title: str, expression: str, unit: str = "none", alarming: bool = False):
    steps = (
        [model.Threshold(color="green"), model.Threshold(value=1, color="red")]
        if alarming
        else [model.Threshold(color="text")]
    )
    panel = _panel(stat, title, 6, 4, unit).no_value("none")
    panel.thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps))
    return panel.with_target(prometheus.Dataquery().ref_id("A").expr(expression).instant())


def _table(title: str, expression: str, value: str, value_unit: str, span: int = 12, height: int = 8):
    """A row for each series, whose number is in the column ``value``. A unit's name leads to its dashboard."""
    by = expression[expression.index("by (") :].partition(")")[0]
    target = "var-target=${__data.fields.target:percentencode}" if "target" in by else "${target:queryparam}"
    link = {
        "title": "Open the unit",
        "url": "/d/fleet-monitor-unit?var-unit=${__value.raw:percentencode}"
        f"&{target}&${{job:queryparam}}&${{datasource:queryparam}}",
    }
    columns = {"excludeByName": {"Time": True}, "indexByName": {"unit": 0}, "renameByName": {"Value": value}}
    query = prometheus.Dataquery().ref_id("A").expr(expression).instant().format(PromQueryFormat.TABLE)
    panel = (
        _panel(table, title, span, height)
        .with_target(query)
        .with_transformation(model.DataTransformerConfig(id_val="organize", options=columns))
        .override_by_name("unit", _properties({"links": [link], "unit": "string"}))
        .override_by_name(value, _properties({"unit": value_unit}))
    )
    for prose in (name for name in ("summary", "cause") if name in by):
        panel.override_by_name(prose, _properties(_WRAPPED))
    return panel


def _properties(values: dict) -> list:
    return [model.DynamicConfigValue(id_val=name, value=value) for name, value in values.items()]


def _diagnoses(title: str, selector: str, labels: str, height: int):
    """The worst first. A sentence leads to its evidence."""
    urgency = f"max by ({labels}, severity, status, summary, id, job) (monitor_diagnosis_urgency{{{selector}}})"
    page = f"topk by (job) (1, monitor_page_info{{{_JOB}}})"
    panel = _table(title, f"sort_desc({urgency} * on (job) group_left (url) {page})", "urgency", "none", 24, height)
    link = {"title": "See the evidence", "url": "${__data.fields.url:raw}?id=${__data.fields.id}"}
    panel.override_by_name("summary", _properties({"links": [link]}))
    for narrow in ("unit", "severity", "status"):
        panel.override_by_name(narrow, _properties({"custom.width": 130}))
    for hidden in ("id", "job", "url", "urgency"):  # a column that is left out would be lost to the links
        panel.override_by_name(hidden, _properties(_HIDDEN))
    colours = {name: {"color": colour} for name, colour in _SEVERITY_COLOURS.items()}
    coloured = {"mappings": [{"type": "value", "options": colours}], "custom.cellOptions": {"type": "color-text"}}
    return panel.override_by_name("severity", _properties(coloured))


def _verdicts(selector: str, **size: int):
    since = f"max by (unit, target) (monitor_unit_anomalous_since_timestamp_seconds{{{selector}}})"
    verdicts = f"max by (unit, target, reason, suspect) (monitor_unit_verdict_info{{{selector}}})"
    expression = f"1000 * {verdicts} * on (unit, target) group_left {since}"
    return _table("Open verdicts", expression, "since", "dateTimeAsIso", **size)


def _dashboard(name: str, variables: int, panels: list, annotations: list):
    board = dashboard.Dashboard(f"fleet-monitor: {name}").uid(f"fleet-monitor-{name}").tags(["fleet-monitor"])
    board.refresh("30s").time("now-6h", "now").timezone("utc").tooltip(model.DashboardCursorSync.CROSSHAIR)
    board.link(
        dashboard.DashboardLink("Dashboards")
        .type(model.DashboardLinkType.DASHBOARDS)
        .tags(["fleet-monitor"])
        .include_vars(True)
        .keep_time(True)
    )
    board.with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
    sources = {
        "job": "monitor_ready",
        "target": f"monitor_alpha{{{_JOB}}}",
        "unit": f"monitor_unit_anomalous{{{_TARGET}}}",
    }
    for label, series in list(sources.items())[:variables]:
        variable = dashboard.QueryVariable(label).datasource(_SOURCE).query(f"label_values({series}, {label})")
        board.with_variable(
            variable.refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED).sort(model.VariableSort.ALPHABETICAL_ASC)
        )
    for panel in panels:
        board.with_panel(panel)
    built = board.build()
    built.annotations.list_val = annotations
    return built


def _fleet() -> list:
    def rate(statuses: str) -> str:
        return f'sum(rate(monitor_records_total{{{_TARGET},status=~"{statuses}"}}[$__rate_interval]))'

    def open_now(metric: str, selector: str) -> str:
        return f"count(max by (id) ({metric}{{{_JOB},{selector}}})) or vector(0)"

    anomalous = f"max by (unit) (monitor_unit_anomalous{{{_JOB}}})"
    ratio = f"max by (unit) (monitor_unit_flagged_ratio{{{_TARGET}}})"
    watched = f"monitor_unit_watched_since_timestamp_seconds{{{_JOB}}}"
    unwatched = f"monitor_unit_unwatched_since_timestamp_seconds{{{_JOB}}}"
    errors = {
        "live error": f"max(monitor_model_live_error{{{_TARGET}}})",
        "95% bound": f"max(monitor_model_risk_bound{{{_TARGET}}})",
    }
    flagged = {"flagged": f"{rate('flagged')} / {rate('normal|flagged')}", "alpha": f"max(monitor_alpha{{{_TARGET}}})"}
    return [
        _number("Critical alerts", open_now("monitor_alert", 'severity="critical"'), alarming=True),
        _number("Warnings", open_now("monitor_alert", 'severity="warning"'), alarming=True),
        _number("Acknowledged", open_now("monitor_diagnosis_urgency", 'status="acknowledged"')),
        _number("Notices", open_now("monitor_diagnosis_urgency", 'severity="notice",status="open"')),
        _number("Anomalous units", f"sum({anomalous})"),
        _number("Units", f"sum(monitor_units{{{_JOB}}})"),
        _number("Fleet drift", f"max(monitor_fleet_drift{{{_JOB}}})", "bool_yes_no", alarming=True),
        _number("Records scored for $target", rate("normal|flagged"), "rps"),
        _diagnoses("Incidents", f'{_JOB},unit=""', "target", height=5),
        _diagnoses("Diagnoses", f'{_JOB},unit!=""', "unit, target", height=10),
        _verdicts(_JOB),
        _table("Unwatched", f"1000 * max by (unit, target, cause) ({unwatched})", "since", "dateTimeAsIso", span=24),
        _table("Watch list", f"1000 * max by (unit, target) ({watched})", "since", "dateTimeAsIso"),
        _table("$target: most flagged recently", f"sort_desc(topk(20, {ratio}))", "flagged", "percentunit"),
        _lines("$target: share flagged, the worst units", {"{{unit}}": f"topk(8, {ratio})"}, "percentunit"),
        _lines("$target: share flagged across the fleet", flagged, "percentunit"),
        _lines("$target: mean absolute error", errors),
    ]


def _unit() -> list:
    def own(name: str) -> str:
        return f"max(monitor_unit_{name}{{{_UNIT}}})"

    latest = {name: own(name) for name in ("observed", "expected", "lower", "upper")}
    periods = {name: own(f"period_{name}") for name in ("error", "lower", "upper")}
    by_sensor = f"max by (target) (monitor_unit_flagged_ratio{{{_WHOLE_UNIT}}})"
    shares = {
        "this unit": own("flagged_ratio"),
        "fleet median": f"quantile(0.5, monitor_unit_flagged_ratio{{{_TARGET}}})",
    }
    return [
        _diagnoses("Diagnoses", _WHOLE_UNIT, "unit, target", height=6),
        _number("Anomalous", f"max(monitor_unit_anomalous{{{_WHOLE_UNIT}}})", "bool_yes_no", alarming=True),
        _number("The suspect's error", f"max(monitor_unit_diagnosis_offset{{{_WHOLE_UNIT}}})"),
        _number("Cycles", own("cycles_total")),
        _number("Last heard", f"1000 * {own('last_heard_timestamp_seconds')}", "dateTimeFromNow"),
        _verdicts(_WHOLE_UNIT),
        _lines("Share flagged recently, by sensor", {"{{target}}": by_sensor}, "percentunit"),
        _band("$target: each period's mean error, in its healthy range", periods).time_from("90d"),
        _band("$target: the latest value at each scrape, in its interval", latest),
        _lines("$target: observed less expected", {"residual": f"{own('observed')} - {own('expected')}"}),
        _lines("$target: share flagged recently", shares, "percentunit"),
    ]


def _daemon() -> list:
    def rate(metric: str, by: str) -> str:
        return f"sum by ({by}) (rate({metric}{{{_JOB}}}[$__rate_interval]))"

    def by_model(metric: str) -> dict[str, str]:
        return {"{{target}} {{group}}": f"max by (target, group) ({metric}{{{_JOB}}})"}

    timing = {
        "batch, p99": f"histogram_quantile(0.99, {rate('monitor_batch_duration_seconds_bucket', 'le')})",
        "longest stall": f"max(monitor_event_loop_longest_stall_seconds{{{_JOB}}})",
    }
    return [
        _number("Ready instances", f"sum(monitor_ready{{{_JOB}}})"),
        _number("Warm-up", f"min(monitor_warmup_progress_ratio{{{_JOB}}})", "percentunit"),
        _number("Failed fits in a row", f"max(monitor_training_consecutive_failures{{{_JOB}}})", alarming=True),
        _number("Units not exported", f'sum(monitor_units{{{_JOB},exported="false"}})', alarming=True),
        _number("Input lost", f"sum(increase(monitor_input_lost_total{{{_JOB}}}[$__range]))", alarming=True),
        _number("Input held up", f"max(monitor_input_blocked_seconds{{{_JOB}}}) or vector(0)", "s"),
        _number("Split units", f"max(monitor_split_units{{{_JOB}}})", alarming=True),
        _number("State restored", f"min(monitor_restore_progress_ratio{{{_JOB}}}) or vector(1)", "percentunit"),
        _lines("Records", {"{{status}}": rate("monitor_records_total", "status")}, "rps"),
        _lines("Lag", {"partition {{partition}}": f"max by (partition) (monitor_consumer_lag{{{_JOB}}})"}, "short"),
        _lines("Dead letters", {"{{reason}}": rate("monitor_dead_letters_total", "reason")}, "rps"),
        _lines("Skipped input", {"{{reason}}": rate("monitor_skipped_total", "reason")}, "rps"),
        _lines("Timing", timing, "s"),
        _lines("Reconnections", {"{{instance}}": f"monitor_reconnects_total{{{_JOB}}}"}),
        _lines("Model version", by_model("monitor_model_version")),
        _lines("Model age", by_model("monitor_model_age_seconds"), "s"),
        _lines(
            "CPU of the scoring process", {"{{instance}}": rate("process_cpu_seconds_total", "instance")}, "percentunit"
        ),
        _lines("Memory", {"{{instance}}": f"process_resident_memory_bytes{{{_JOB}}}"}, "bytes"),
    ]


def generate() -> dict[str, str]:
    """The content of each file."""
    events = [
        _annotation("Diagnosis", "monitor_unit_diagnosis_since_timestamp_seconds", "red"),
        _annotation("Maintenance", "monitor_unit_maintenance_timestamp_seconds", "green"),
    ]
    boards = {"fleet": (2, _fleet(), []), "unit": (3, _unit(), events), "daemon": (1, _daemon(), [])}
    return {
        f"{name}.json": json.dumps(_dashboard(name, *own), cls=JSONEncoder, indent=1, sort_keys=True) + "\n"
        for name, own in boards.items()
    }


if __name__ == "__main__":
    for name, text in generate().items():
        (DIRECTORY / name).write_text(text)
