"""What a step needs to know from outside about one target in one group."""

from dataclasses import dataclass

from monitor.fleet.outlook import Outlook
from monitor.model import Model
from monitor.settings import Settings
from monitor.training.schedule import Progress


@dataclass(frozen=True)
class Context:
    model: Model | None = None
    epoch: int = 0
    sample_share: float = 0.0  # the records wanted for training from one unit in this epoch

    @staticmethod
    def of(settings: Settings, model: Model | None, outlook: Outlook | None, progress: Progress | None) -> "Context":
        outlook = outlook or Outlook()
        # While a model serves, an epoch only adds to what earlier ones gave.
        wanted = settings.training.sample_records / (1 if model is None or outlook.drifting else 2)
        share = wanted / max(outlook.units, 1) if settings.training.enabled else 0.0
        return Context(model, progress.epoch if progress else 0, share)
