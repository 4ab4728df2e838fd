"""Models as bytes, and in a model directory."""

import os
from pathlib import Path

from monitor.errors import InputError
from monitor.model import Key, Model
from monitor.settings import Settings
from monitor.store.codec import FormatError, pack, unpack

_FILE = "models.bin"


def checked(model: Model) -> Model:
    if defect := model.defect():
        raise FormatError(defect)
    return model


def ready_to_serve(model: Model, settings: Settings) -> Model:
    """Does the slow parts of a model's first use, which would hold up scoring."""
    return checked(model)


def model_from_bytes(data: bytes) -> Model:
    return checked(unpack(data, Model))


def save_models(directory: Path, models: list[Model]) -> None:
    """Replaces the directory's models in one step."""
    partial = directory / f".{_FILE}.{os.getpid()}"
    with partial.open("wb") as file:
        file.write(pack(models))
        os.fsync(file.fileno())
    partial.replace(directory / _FILE)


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


def load_models(directory: Path, settings: Settings) -> dict[Key, Model]:
    """The models for the configured targets. Each target must have one that fits."""
    stored, models = read_models(directory), {}
    for target in settings.targets:
        own = [model for model in stored if model.target == target.name]
        if not own:
            known = ", ".join(sorted({model.target for model in stored}))
            raise InputError(f"{directory} has no model of {target.name}, only of {known}. Run `monitor fit` again.")
        for model in own:
            problem = model.mismatch(target)
            if bool(model.group) != bool(settings.records.group):
                problem = f"it was fitted {'with' if model.group else 'without'} records.group"
            if problem:
                raise InputError(
                    f"The model of {model.key} in {directory} does not fit: {problem}. Run `monitor fit` again."
                )
            models[model.key] = ready_to_serve(model, settings)
    return models
