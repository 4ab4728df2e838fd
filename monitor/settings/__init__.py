"""The configuration: a TOML file, overridden by variables such as MONITOR_KAFKA__BOOTSTRAP_SERVERS."""

from monitor.settings.daemon import Http, Kafka, Limits, Log
from monitor.settings.input import Condition, FieldSettings, Files, Match, Messages, Records
from monitor.settings.learning import MEMORY_SPANS, ModelSettings, Target, Training, Verdicts, average_name
from monitor.settings.loading import load_settings
from monitor.settings.whole import Settings

__all__ = [
    "MEMORY_SPANS",
    "Condition",
    "FieldSettings",
    "Files",
    "Http",
    "Kafka",
    "Limits",
    "Log",
    "Match",
    "Messages",
    "ModelSettings",
    "Records",
    "Settings",
    "Target",
    "Training",
    "Verdicts",
    "average_name",
    "load_settings",
]
