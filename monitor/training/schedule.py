"""Decides when each model is retrained, and on what. It does no fitting and has no clock of its own."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from monitor.detect.outlook import Outlook
from monitor.detect.windows import STRETCH
from monitor.events import event
from monitor.model import Key, Model
from monitor.settings import Settings
from monitor.stats.intervals import rows_needed
from monitor.training.controls import Controls
from monitor.training.retrain import Job, Outcome
from monitor.training.sample import Contribution, Sample, without
from monitor.training.training_set import TrainingSet

log = logging.getLogger(__name__)

_CYCLES_AFTER_DRIFT = 12


@dataclass
class Progress:
    """One model's place in its training schedule. It is stored, so that another instance can take over."""

    target: str
    group: str
    features: list[str]
    epoch: int = 0
    first_epoch: int = 0  # the sample before it describes the fleet before a drift
    clock: float | None = None  # at the last fit, like eligible
    eligible: int = 0
    growing_from: int | None = None  # set while the model is young: it is refitted whenever the data has doubled
    drift_epoch: int | None = None
    drift_model: int = 0
    last_request: int = -1
    fitting: bool = False
    sample_records: int = 0
    failures: int = 0  # fits in a row that failed or were rejected
    last_decision: str = ""
    seeds: list[str] = field(default_factory=list)  # the identities of the models that came from --model


def warmup_records(settings: Settings, target: str) -> int:
    return max(settings.training.warmup_records, rows_needed(settings.target(target).alpha))


class Scheduler:
    def __init__(self, settings: Settings, progress: dict[Key, Progress] | None = None) -> None:
        self._settings = settings
        self._features = {target.name: target.features for target in settings.targets}
        self.samples: dict[Key, Sample] = {}
        self.progress = {key: replace(own, fitting=False) for key, own in (progress or {}).items()}
        # What the last trainer left unfinished is tried at once.
        self.retry = {
            key for key, own in (progress or {}).items() if own.fitting or own.last_decision.startswith("failed")
        }
        self._started = Progress("", "", [])  # the progress as of the running fit

    def add(self, contribution: Contribution) -> None:
        key = Key(contribution.target, contribution.group)
        if self._features.get(key.target) != contribution.features:
            return  # from an earlier configuration
        if (
            key not in self.samples
            and len({known.group for known in self.samples} | {key.group}) > self._settings.limits.groups
        ):
            return
        self.samples.setdefault(key, Sample(self._settings.training.sample_records)).add(contribution)
        self.progress_of(key).sample_records = len(self.samples[key])

    def progress_of(self, key: Key) -> Progress:
        return self.progress.setdefault(key, Progress(*key, self._features[key.target]))

    def observe(self, outlooks: dict[Key, Outlook], serving: dict[Key, Model]) -> list[dict[str, Any]]:
        """Follows the fleet's clock and its drift. Returns the events for a drift that began or ended."""
        events = []
        for key, outlook in outlooks.items():
            progress, model = self.progress_of(key), serving.get(key)
            progress.eligible = min(progress.eligible, outlook.eligible)
            if outlook.clock is not None and (
                progress.clock is None or outlook.clock < progress.clock - self._settings.training.every
            ):
                progress.clock = outlook.clock
            if model is None:
                continue
            if progress.drift_epoch is None and outlook.drifting and outlook.model == model.version:
                progress.epoch += 1
                # New conditions add to what was learned. A changed relation replaces it.
                progress.drift_epoch = progress.first_epoch if outlook.moving == "outside" else progress.epoch
                progress.drift_model, progress.eligible, progress.failures = model.version, outlook.eligible, 0
                log.warning(
                    "%s: the fleet is drifting (%s), live error %.4g against a bound of %.4g",
                    key,
                    outlook.moving,
                    outlook.live_error,
                    model.risk_bound,
                )
                figures = {"reason": outlook.moving, "live_error": outlook.live_error, "risk_bound": model.risk_bound}
                events.append(event("drift_started", (progress.epoch,), key, model=model.version, **figures))
            elif progress.drift_epoch is not None and (
                model.version != progress.drift_model or (outlook.model == model.version and not outlook.drifting)
            ):
                progress.drift_epoch = None
                log.info("%s: the drift is over", key)
                events.append(event("drift_ended", (progress.epoch,), key, model=model.version))
        return events

    def next_job(self, outlooks: dict[Key, Outlook], controls: Controls) -> Job | None:
        """The fit that is due, if any. It counts as running until ``finish``."""
        serving, pinned = controls.serving(), controls.pinned()
        # Longest waiting first, so that a busy group can't keep the others from their turn.
        for key in sorted(self.samples, key=lambda key: self.progress_of(key).epoch):
            progress, outlook = self.progress_of(key), outlooks.get(key, Outlook())
            forced = any(command.concerns(key) for _, command in controls.requested("retrain", progress.last_request))
            held = controls.paused or key in pinned
            cause = "request" if forced else None if held else self._cause(key, progress, outlook, key in serving)
            first_epoch = progress.first_epoch if progress.drift_epoch is None else progress.drift_epoch
            data = self.samples[key].data(first_epoch) if cause else None
            if data is None or cause is None:
                continue
            data = without(data, controls.exclusions)
            if cause == "drift" and not self._enough_after_drift(key, data, outlook):
                continue
            self.retry.discard(key)
            progress.epoch += 1
            progress.fitting = True
            options = self._settings.model.model_copy(
                update={"seed": (self._settings.model.seed + progress.epoch) % 2**32}
            )
            log.info("%s: fitting on %d records (%s)", key, len(data), cause)
            request = max((number for number, _ in controls.requests), default=-1)
            self._started = replace(progress, clock=outlook.clock, eligible=outlook.eligible, last_request=request)
            return Job(self._settings.target(key.target), key.group, cause, data, serving.get(key), options)
        return None

    def _cause(self, key: Key, progress: Progress, outlook: Outlook, has_model: bool) -> str | None:
        training, needed = self._settings.training, warmup_records(self._settings, key.target)
        new = outlook.eligible - progress.eligible
        if key in self.retry:
            return "retry"
        if not has_model:
            return (
                "warm-up"
                if len(self.samples[key]) >= needed and new >= progress.eligible / 2 * bool(progress.failures)
                else None
            )
        if progress.drift_epoch is not None:
            return "drift" if new >= needed * 2 ** min(progress.failures, 10) else None
        if len(self.samples[key]) < min(needed, training.every_records or needed) * 0.9 or new <= 0:
            return None
        if training.every_records and new >= training.every_records:
            return "count"
        if (
            outlook.clock is not None
            and progress.clock is not None
            and outlook.clock - progress.clock >= training.every
        ):
            return "schedule"
        if progress.growing_from is not None and new >= max(progress.eligible - progress.growing_from, needed):
            return "growth"
        return None

    def _enough_after_drift(self, key: Key, data: TrainingSet, outlook: Outlook) -> bool:
        """A model of the first few cycles after a change would raise verdicts against all the other units."""
        if not len(data):
            return False
        whole = (np.bincount(data.stretches()) == STRETCH).sum() * STRETCH
        varied = data.cycles().max() + 1 >= min(_CYCLES_AFTER_DRIFT, outlook.units // 2)
        return bool(varied and whole >= 0.8 * warmup_records(self._settings, key.target))

    def finish(self, job: Job, outcome: Outcome, version: int) -> dict[str, Any]:
        """Books the result, and returns its event. ``version`` is the one that a promoted model gets."""
        progress, decision, started = self.progress_of(job.key), outcome.decision, self._started
        if outcome.model and (job.serving is None or started.drift_epoch is not None):
            progress.growing_from = 0 if job.serving is None else progress.eligible
            progress.first_epoch = started.drift_epoch or progress.first_epoch
            self.samples[job.key].forget_before(progress.first_epoch)
        elif job.cause in ("schedule", "count"):
            progress.growing_from = None
        progress.clock, progress.last_request = started.clock, started.last_request
        progress.eligible = max(progress.eligible, started.eligible)
        progress.fitting, progress.last_decision = False, f"{decision.outcome}: {decision.detail}"
        progress.failures = 0 if outcome.model else progress.failures + 1
        figures = " ".join(f"{name}={value:.4g}" for name, value in decision.figures.items())
        log.log(
            logging.INFO if outcome.model else logging.WARNING,
            "%s: new model %s %s",
            job.key,
            progress.last_decision,
            figures,
        )
        left_out = outcome.model.provenance.left_out if outcome.model else []
        if left_out:
            log.warning("%s: left out of training, because they look faulty: %s", job.key, left_out)
        return event(
            "model_decision",
            (started.epoch,),
            job.key,
            outcome=decision.outcome,
            detail=decision.detail,
            cause=job.cause,
            model=version if outcome.model else None,
            figures=decision.figures,
            left_out=left_out,
        )
