"""The one object that proposes, fits, scores and evaluates."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from datetime import date
from functools import cached_property
from pathlib import Path
from shutil import rmtree
from tempfile import mkdtemp
from typing import Any, Self
from weakref import finalize

from threadpoolctl import threadpool_limits

from monitor.errors import InputError
from monitor.ingest.files.maintenance_log import configured_log
from monitor.ingest.files.peeking import as_in_files
from monitor.notebook.frames import Collector, pandas
from monitor.notebook.results import Evaluation, Result
from monitor.notebook.tables import Data, as_paths
from monitor.offline.replay import Replay
from monitor.settings import Settings
from monitor.settings.loading import parse_settings, settings_of
from monitor.settings.saving import SAVED_FILE, as_toml
from monitor.store.models import matching_models, read_histories, read_models
from monitor.text import read_text
from monitor.workflows import evaluating, fitting, scoring
from monitor.workflows.cache import Cache
from monitor.workflows.progress import Stages, stages

Config = str | os.PathLike[str] | Mapping[str, Any]


class FleetMonitor:
    """Does what the commands `init`, `fit`, `score` and `evaluate` do, with the same results.

    Data is a pandas, Polars or Arrow table, the path of a file or a folder, a list of those, or a dict with a table for
    each unit. The time may be a column or the index. What is wrong with data or settings raises ``InputError``.

    Attributes:
        config: The configuration, as a dict with the sections of monitor.toml. Change it between calls to tune.
    """

    def __init__(self, config: Config) -> None:
        """``config`` is the path of a TOML file, or a dict."""
        self._text = ""  # that the configuration was read from, with its comments
        self._name = "The configuration"
        self._folder = Path.cwd()
        if isinstance(config, Mapping):
            self.config: dict[str, Any] = deepcopy(dict(config))
        elif isinstance(config, str | os.PathLike):
            path = Path(config).expanduser()
            self._text = read_text(path)
            self._name = str(path)
            self._folder = path.absolute().parent
            self.config = parse_settings(self._text, self._name)
        else:
            raise InputError(
                f"The configuration is a {type(config).__name__}. Give the path of a TOML file, or a dict."
            )
        self._fitted: fitting.Fitted | None = None
        self._settings()

    @classmethod
    def propose(cls, history: Data) -> Self:
        """With the configuration that `monitor init` would print. Print the result to read it."""
        from monitor.propose.build import propose

        with as_paths(history) as paths, stages() as progress:
            text = propose(paths, on_progress=progress.show)
        fleet = cls(parse_settings(text, "The proposal"))
        fleet._text = text
        return fleet

    @classmethod
    def load(cls, directory: str | os.PathLike[str], config: Config | None = None) -> Self:
        """From ``save`` or `monitor fit`. An earlier release's model holds no configuration, and needs ``config``."""
        folder = Path(directory).expanduser()
        models = read_models(folder)
        if config is None and not (folder / SAVED_FILE).exists():
            raise InputError(f"{folder} has no {SAVED_FILE}. Give the configuration that it was fitted with too.")
        fleet = cls(folder / SAVED_FILE if config is None else config)
        settings, _ = matching_models(models, fleet._settings(), str(folder))
        fleet._fitted = fitting.Fitted(settings, models, read_histories(folder, models), [])
        return fleet

    def fit(self, history: Data) -> Self:
        """Only the targets whose settings or data have changed since an earlier call are fitted anew."""
        with self._working(history) as (settings, paths, progress):
            at_hand = {model.provenance.digest: model for model in self._fitted.models} if self._fitted else {}
            cache = Cache(self._cache)
            self._fitted = fitting.fit(settings, paths, progress, lambda key: at_hand.get(key) or cache.model(key))
            cache.keep_models(self._fitted.models)
        return self

    def score(self, data: Data, *, records: bool = True) -> Result:
        """Each call starts afresh. Without ``records``, the result lacks that table, which takes 50 bytes a row."""
        pandas()
        models = self._require_fit().models
        with self._working(data) as (settings, paths, progress):
            settings, serving = matching_models(models, as_in_files(settings, paths, may_find_text=False), "The fit")
            replay = scoring.new_replay(settings, serving.values(), configured_log(settings), False, charts=True)
            collector = Collector(replay, records)
            return Result(scoring.score(replay, paths, progress, [collector.add]), replay, collector)

    def evaluate(
        self,
        history: Data,
        split: str | date | float | None = None,
        *,
        retrain: bool = False,
        cache: str | os.PathLike[str] | None = None,
        records: bool = True,
    ) -> Evaluation:
        """Fits on the time before ``split``, by default the middle, and replays the rest. Its own models stay.

        Later calls reuse what has not changed. With a folder as ``cache``, that outlasts this object.
        """
        pandas()
        options = evaluating.Options(split, retrain, Path(cache) if cache else self._cache, charts=True)
        collectors = []

        def listen(replay: Replay) -> scoring.OnStep:
            collectors.append(Collector(replay, records))
            return collectors[0].add

        with self._working(history) as (settings, paths, progress):
            return Evaluation(evaluating.evaluate(settings, paths, options, progress, listen), collectors[0])

    def save(self, directory: str | os.PathLike[str], *, history: bool = True) -> None:
        """For --model and ``load``. With ``history``, it holds a sample of real records, for retraining."""
        fitted = self._require_fit()
        settings, _ = matching_models(fitted.models, self._settings(), "The fit")
        replace(fitted, settings=settings).save(Path(directory).expanduser(), history)

    def __str__(self) -> str:
        """The configuration as TOML. It keeps its comments until it is changed."""
        is_as_read = self._text and parse_settings(self._text, self._name) == self.config
        return self._text if is_as_read else as_toml(self._settings())

    def __repr__(self) -> str:
        return f"<FleetMonitor, {'' if self._fitted else 'not '}fitted, targets: {len(self.config.get('targets', []))}>"

    def _settings(self) -> Settings:
        return settings_of(deepcopy(self.config), self._name, self._folder)

    def _require_fit(self) -> fitting.Fitted:
        if self._fitted is None:
            raise InputError("There is no model yet. Call `fit` first, or use FleetMonitor.load.")
        return self._fitted

    @cached_property
    def _cache(self) -> Path:
        directory = mkdtemp(prefix="fleet-monitor-")
        finalize(self, rmtree, directory, ignore_errors=True)
        return Path(directory)

    @contextmanager
    def _working(self, data: Data) -> Iterator[tuple[Settings, list[Path], Stages]]:
        settings = self._settings()
        time_field = next(iter(settings.records.time), None)
        # As in the commands. More threads only slow products of such small matrices, and may round them otherwise.
        with as_paths(data, time_field) as paths, stages() as progress, threadpool_limits(1, "blas"):
            yield settings, paths, progress
