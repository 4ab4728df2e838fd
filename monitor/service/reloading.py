"""SIGHUP: takes the configuration's tolerances and limits into a daemon that runs."""

import logging
from pathlib import Path

from monitor.errors import InputError
from monitor.service.status import DaemonStatus
from monitor.settings import Settings, load_settings
from monitor.text import listed

log = logging.getLogger(__name__)


class Reloader:
    def __init__(self, path: Path, settings: Settings) -> None:
        """``settings`` are as they were read from the ``path``."""
        self._path = path
        self._started_with = settings.without_rules()

    def reload(self, status: DaemonStatus) -> None:
        """The driver then grades what is open anew."""
        try:
            new = load_settings(self._path)
        except InputError as error:
            status.reload_failed = True
            log.error("Nothing is reloaded. %s", error)
            return
        status.settings.adopt_rules(new)
        status.reload_failed = False
        status.has_new_rules = True
        log.info("Reloaded the tolerances and limits of %s", self._path)
        if others := [f"[{name}]" for name, keys in new.without_rules().items() if keys != self._started_with[name]]:
            log.warning("Other changes in %s take a restart", listed(others, most=8))
