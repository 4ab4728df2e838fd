"""Models as bytes, and in a model directory."""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from monitor.errors import InputError
from monitor.model import Model
from monitor.settings import Settings
from monitor.state import Key
from monitor.store.codec import FormatError, pack, unpack
from monitor.training.training_set import TrainingSet, row_type

log = logging.getLogger(__name__)

_FILE = "models.bin"
_HISTORY = "history-{}-{}.bin"  # one for each model, named by its version and identity


def checked(model: Model) -> Model:
    """Tries the model out. That also does the slow parts of its first use, which would hold up scoring."""
    if defect := model.defect():
        raise FormatError(defect)
    return model


def model_from_bytes(data: bytes) -> Model:
    return checked(unpack(data, Model))


def save_models(directory: Path, models: list[Model], history: Mapping[Key, TrainingSet] | None = None) -> None:
    """Replaces the directory's models in one step. ``history`` has the records that each was given."""
    histories = {directory / _HISTORY.format(model.version, model.identity): model.key for model in models}
    written = {path for path, key in histories.items() if history and key in history}
    new = {path for path in written if not path.exists()}
    try:
        for path in written:
            replace_file(path, pack(history and history[histories[path]]))
        replace_file(directory / _FILE, pack(models))
    except BaseException:
        for path in new:
            path.unlink(missing_ok=True)
        raise
    for path in directory.glob(f".{_HISTORY.format('*', '*')}.*"):  # of a fit that was killed
        path.unlink(missing_ok=True)
    for path in set(directory.glob(_HISTORY.format("*", "[0-9a-f]" * 16))) - written:
        path.unlink()


def replace_file(path: Path, data: bytes) -> None:
    """In one step. If it fails, as on a full disk, nothing of it is left."""
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_history(directory: Path, model: Model) -> TrainingSet | None:
    """The records that the model was given, for retraining. A model serves without them, so a failure only warns."""
    path = directory / _HISTORY.format(model.version, model.identity)
    try:
        history = unpack(path.read_bytes(), TrainingSet)
        if history.rows.dtype == row_type(len(model.features) + 1):
            return history
        cause = "its columns are not the model's"
    except OSError as error:
        cause = str(error.strerror)
    except FormatError as error:
        cause = str(error)
    log.warning("%s: retraining will lack the records it was fitted on. Cannot read %s: %s", model.key, path, cause)
    return None


def read_histories(directory: Path, models: Iterable[Model]) -> dict[Key, TrainingSet]:
    """Of those that were saved with one."""
    saved = [model for model in models if (directory / _HISTORY.format(model.version, model.identity)).exists()]
    return {model.key: history for model in saved if (history := read_history(directory, model))}


def read_models(directory: Path) -> list[Model]:
    path = directory / _FILE
    try:
        return [checked(model) for model in unpack(path.read_bytes(), list[Model])]
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. `monitor fit --model {directory}` writes it."
        ) from None
    except FormatError as error:
        raise InputError(f"The model {path} is refused: {error}.") from None


def load_models(directory: Path | None, settings: Settings) -> tuple[Settings, dict[Key, Model]]:
    """As ``matching_models``. No directory gives none."""
    return matching_models(read_models(directory), settings, str(directory)) if directory else (settings, {})


def matching_models(stored: Sequence[Model], settings: Settings, source: str) -> tuple[Settings, dict[Key, Model]]:
    """The models for the configured targets, each of which must have one that fits. ``source`` names them in errors.

    Before them come the settings, with what the models know of features that hold text.
    """
    names = {name for model in stored for name in model.text_features if name in settings.fields}
    settings = settings.with_fields({name: {"text": True} for name in names})
    models = {}
    for target in settings.targets:
        own = [model for model in stored if model.target == target.name]
        if not own:
            known = ", ".join(sorted({model.target for model in stored}))
            raise InputError(f"{source} has no model of {target.name}, only of {known}. Fit again.")
        for model in own:
            problem = model.mismatch(target)
            if bool(model.group) != bool(settings.records.group):
                problem = f"it was fitted {'with' if model.group else 'without'} records.group"
            if problem:
                raise InputError(f"{source}: the model of {model.key} does not fit: {problem}. Fit again.")
            models[model.key] = model
    return settings, models
