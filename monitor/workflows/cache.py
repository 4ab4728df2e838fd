"""The folder of --cache: models by their digests, and what the last round of `evaluate` gave.

Whatever is missing or damaged is made again, so any file in it may be deleted. It holds no records.
"""

import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from monitor.model import Model
from monitor.report.rounds import Round
from monitor.store.codec import FormatError, pack, unpack
from monitor.store.models import replace_file
from monitor.workflows.outputs import writing_to

log = logging.getLogger(__name__)

T = TypeVar("T")

_MODEL = "model-{}.bin"
_ROUND = "last-round.bin"
_MOST_UNUSED = 100  # models, for changes that are taken back


class Cache:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        with writing_to(directory):
            directory.mkdir(parents=True, exist_ok=True)

    def _read(self, name: str, kind: type[T]) -> T | None:
        try:
            return unpack((self._directory / name).read_bytes(), kind)
        except FileNotFoundError:
            return None
        except (OSError, FormatError) as error:
            log.warning("%s is made again: %s", self._directory / name, error)
            return None

    def model(self, digest: str) -> Model | None:
        model = self._read(_MODEL.format(digest), Model)
        return model if model and model.provenance.digest == digest else None

    def keep_models(self, models: Iterable[Model]) -> None:
        """Of the others, it keeps those that were used last."""
        used = {self._directory / _MODEL.format(model.provenance.digest): model for model in models}
        with writing_to(self._directory):
            for path, model in used.items():
                replace_file(path, pack(model))
            unused = set(self._directory.glob(_MODEL.format(32 * "[0-9a-f]"))) - used.keys()
            with suppress(FileNotFoundError):  # another run is tidying too
                for path in sorted(unused, key=lambda path: path.stat().st_mtime)[:-_MOST_UNUSED]:
                    path.unlink()

    def last_round(self) -> Round | None:
        return self._read(_ROUND, Round)

    def keep_round(self, latest: Round) -> None:
        with writing_to(self._directory):
            replace_file(self._directory / _ROUND, pack(latest))
