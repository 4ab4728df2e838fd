"""Each model's training sample and its place in the schedule: why a fit is due, and on which records."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from monitor.events import event
from monitor.fleet.outlook import Outlook
from monitor.model import Model
from monitor.settings import Settings
from monitor.state import Key
from monitor.stats.intervals import rows_needed
from monitor.training.controls import Controls
from monitor.training.lives import in_lives, near_entries
from monitor.training.retrain import Job, Outcome
from monitor.training.sample import Contribution, Sample, without
from monitor.training.training_set import STRETCH, Rows, TrainingSet

log = logging.getLogger(__name__)

# A model of fewer cycles than this takes their peculiarities for the fleet's new normal.
_CYCLES_AFTER_DRIFT = 12
# Stretches that are still filling, and records struck from the sample, leave it a little short of what was asked for.
_WHOLE_STRETCH_SHARE = 0.8
_FULL_ENOUGH = 0.9


@dataclass
class Progress:
    """One model's place in its training schedule. It is stored, so that another instance can take over."""

    target: str
    group: str
    features: list[str]
    epoch: int = 0  # a new one begins with each fit and each drift
    first_epoch: int = 0  # the sample before it describes the fleet before a drift
    clock: float | None = None  # the fleet's clock at the last fit
    eligible: int = 0  # the fleet's count of active, complete records at the last fit
    growing_from: int | None = None  # set while the model is young: it is refitted whenever the data has doubled
    drift_epoch: int | None = None  # during a drift, the first epoch to learn from
    drift_model: int = 0  # the version that the fleet has drifted from
    last_request: int = -1  # the last of the operators' commands that was obeyed
    fitting: bool = False
    sample_records: int = 0
    failures: int = 0  # fits in a row that failed or were rejected
    crashes: int = 0  # fits in a row that ended without an outcome
    retry_at: float | None = None  # the last fit is repeated then, by the driver's clock, and none starts before
    last_outcome: str = ""
    last_decision: str = ""  # the outcome with its reason, for people
    seeds: list[str] = field(default_factory=list)  # the identities of the models that came from --model
    history_seed: str = ""  # the one whose training records have joined the sample
    history_epoch: int | None = None  # the epoch of those records


def warmup_records(settings: Settings, target: str) -> int:
    return max(settings.training.warmup_records, rows_needed(settings.target(target).alpha))


class Scheduler:
    """It has no clock and does no fitting. TrainingLoop drives it."""

    def __init__(self, settings: Settings, progress: dict[Key, Progress] | None = None) -> None:
        self._settings = settings
        self._features = {target.name: target.inputs for target in settings.targets}
        self.samples: dict[Key, Sample] = {}
        self.progress = progress or {}
        self._started = Progress("", "", [])  # the progress as of the running fit

    def add(self, contribution: Contribution) -> None:
        key = Key(contribution.target, contribution.group)
        if self._features.get(key.target) != contribution.features:
            return  # from an earlier configuration
        if key not in self.samples:
            groups = {known.group for known in self.samples} | {key.group}
            if len(groups) > self._settings.limits.groups:
                return
        self._sample(key).add(contribution)
        self.progress_of(key).sample_records = len(self.samples[key])

    def keep_history(self, seed: Model, history: TrainingSet) -> None:
        """Adds the records that a model from `monitor fit` was given to all later fits, in place of earlier such."""
        progress = self.progress_of(seed.key)
        # They get an epoch to themselves. A drift that replaces the relation then drops them with all before it.
        self._sample(seed.key).replace_history(history, progress.epoch + 1)
        progress.history_seed = seed.identity
        progress.history_epoch = progress.epoch + 1
        progress.epoch += 2

    def _sample(self, key: Key) -> Sample:
        if key not in self.samples:
            self.samples[key] = Sample(self._settings.training.sample_records, self.progress_of(key).history_epoch)
        return self.samples[key]

    def progress_of(self, key: Key) -> Progress:
        return self.progress.setdefault(key, Progress(key.target, key.group, self._features[key.target]))

    def observe(self, outlooks: dict[Key, Outlook], serving: dict[Key, Model]) -> list[dict[str, Any]]:
        """Follows the fleet's clock and its drift. Returns the events for a drift that began or ended."""
        events = []
        for key, outlook in outlooks.items():
            progress = self.progress_of(key)
            self._follow_clock(progress, outlook)
            model = serving.get(key)
            if model is None:
                continue
            judged = outlook.model == model.version
            if progress.drift_epoch is None:
                # A fit that is running was given records from before the drift, so its model must not end it.
                if judged and outlook.drifting and not progress.fitting:
                    events.append(self._begin_drift(key, outlook, model))
            elif model.version != progress.drift_model or (judged and not outlook.drifting):
                progress.drift_epoch = None
                log.info("%s: the drift is over", key)
                events.append(event("drift_ended", (progress.epoch,), key, model=model.version))
        return events

    def _follow_clock(self, progress: Progress, outlook: Outlook) -> None:
        """The count falls when units expire, and the clock when old records are replayed. Neither may stall fits."""
        progress.eligible = min(progress.eligible, outlook.eligible)
        if outlook.clock is None:
            return
        if progress.clock is None or outlook.clock < progress.clock - self._settings.training.every:
            progress.clock = outlook.clock

    def _begin_drift(self, key: Key, outlook: Outlook, model: Model) -> dict[str, Any]:
        progress = self.progress_of(key)
        progress.epoch += 1
        # New conditions add to what was learned. A changed relation replaces it.
        progress.drift_epoch = progress.first_epoch if outlook.moving == "outside" else progress.epoch
        progress.drift_model = model.version
        progress.eligible = outlook.eligible
        progress.failures = 0
        progress.retry_at = None  # the next fit waits for enough records of the drift
        log.warning(
            "%s: the fleet is drifting (%s), live error %.4g against a bound of %.4g",
            key,
            outlook.moving,
            outlook.live_error,
            model.risk_bound,
        )
        figures = {"reason": outlook.moving, "live_error": outlook.live_error, "risk_bound": model.risk_bound}
        return event("drift_started", (progress.epoch,), key, model=model.version, **figures)

    def next_job(self, outlooks: dict[Key, Outlook], controls: Controls, now: float) -> Job | None:
        """The fit that is due, if any. It counts as running until ``finish``."""
        serving = controls.serving()
        pinned = controls.pinned()
        # Longest waiting first, so that a busy group can't keep the others from their turn.
        for key in sorted(self.samples, key=lambda key: self.progress_of(key).epoch):
            progress = self.progress_of(key)
            outlook = outlooks.get(key, Outlook())
            requests = controls.requested("retrain", progress.last_request)
            cause: str | None
            if any(command.concerns(key) for _, command in requests):
                cause = "request"
            elif controls.paused or key in pinned or self.is_misled(key, controls):
                cause = None
            elif progress.retry_at is not None:
                cause = "retry" if now >= progress.retry_at else None
            else:
                cause = self._cause(key, outlook, key in serving)
            if cause is None:
                continue
            first_epoch = progress.first_epoch if progress.drift_epoch is None else progress.drift_epoch
            data = self.samples[key].data(first_epoch)
            if data is None:
                continue
            data = self._healthy(key, data, controls)
            if cause != "drift" or self._enough_after_drift(key, data, outlook):
                return self._start(key, cause, data, outlook, controls)
        return None

    def is_misled(self, key: Key, controls: Controls) -> bool:
        """Whether a shared sensor among its features is wrong now. That is no drift, and nothing to learn."""
        incidents = controls.wrong_features(self._settings.target(key.target), key.group)
        return any(incident.closed is None for incident in incidents)

    def _cause(self, key: Key, outlook: Outlook, has_model: bool) -> str | None:
        """Why the schedule calls for a fit, if it does."""
        training = self._settings.training
        progress = self.progress_of(key)
        needed = warmup_records(self._settings, key.target)
        held = len(self.samples[key])
        new = outlook.eligible - progress.eligible
        # After a failure, the same records would fail again, so each try waits for a good deal more.
        if not has_model:
            new_needed = progress.eligible / 2 if progress.failures else 0
            return "warm-up" if held >= needed and new >= new_needed else None
        if progress.drift_epoch is not None:
            return "drift" if new >= needed * 2 ** min(progress.failures, 10) else None
        if new <= 0 or held < _FULL_ENOUGH * min(needed, training.every_records or needed):
            return None
        if training.every_records and new >= training.every_records:
            return "count"
        elapsed = 0.0 if outlook.clock is None or progress.clock is None else outlook.clock - progress.clock
        if elapsed >= training.every:
            return "schedule"
        if progress.growing_from is not None and new >= max(progress.eligible - progress.growing_from, needed):
            return "growth"
        return None

    def _enough_after_drift(self, key: Key, data: TrainingSet, outlook: Outlook) -> bool:
        """A model of the first few cycles after a change would raise verdicts against all the other units."""
        data = data[data.live(self.progress_of(key).history_epoch)]
        if not len(data):
            return False
        in_whole_stretches = (np.bincount(data.stretches()) == STRETCH).sum() * STRETCH
        varied = data.cycles().max() + 1 >= min(_CYCLES_AFTER_DRIFT, outlook.units // 2)
        return bool(varied and in_whole_stretches >= _WHOLE_STRETCH_SHARE * warmup_records(self._settings, key.target))

    def _start(self, key: Key, cause: str, data: TrainingSet, outlook: Outlook, controls: Controls) -> Job:
        progress = self.progress_of(key)
        progress.epoch += 1
        progress.fitting = True
        progress.retry_at = None
        last_request = max((number for number, _ in controls.requests), default=-1)
        # On Kafka, the samples may arrive before the count does. Those records must not pass for new ones afterwards.
        eligible = max(outlook.eligible, len(self.samples[key]))
        self._started = replace(progress, clock=outlook.clock, eligible=eligible, last_request=last_request)
        seed = (self._settings.model.seed + progress.epoch) % 2**32
        options = self._settings.model.model_copy(update={"seed": seed})
        log.info("%s: fitting on %d records (%s)", key, len(data), cause)
        target = self._settings.target(key.target)
        serving = controls.serving().get(key)
        periods = None
        if serving and serving.baseline:
            periods = self._healthy(key, self.samples[key].periods(serving.baseline), controls)
        job = Job(target, key.group, cause, data, serving, options, self._settings, progress.history_epoch, periods)
        return replace(job, after_drift=progress.drift_epoch is not None)

    def _healthy(self, key: Key, data: Rows, controls: Controls) -> Rows:
        """Without what operators, the maintenance log and incidents rule out, and cut into lives."""
        serving = controls.serving().get(key)
        span = serving.baseline.span if serving and serving.baseline else 0.0  # the onset may lie in the one before
        for incident in controls.wrong_features(self._settings.target(key.target), key.group):
            time = data.rows["time"]
            data = data[(time < incident.since - span) | (time > (incident.closed or np.inf))]
        data = without(data, controls.exclusions)
        data = data[~near_entries(data, controls.log, key.target, self._settings.maintenance.before, set(data.units))]
        return in_lives(data, controls.log, key.target)

    def finish(self, job: Job, outcome: Outcome, version: int) -> dict[str, Any]:
        """Books the result, and returns its event. ``version`` is the one that a promoted model gets."""
        progress = self.progress_of(job.key)
        started = self._started
        decision = outcome.decision
        if outcome.model and (job.serving is None or started.drift_epoch is not None):
            progress.growing_from = 0 if job.serving is None else progress.eligible
            progress.first_epoch = started.drift_epoch or progress.first_epoch
            self.samples[job.key].forget_before(progress.first_epoch)
        elif job.cause in ("schedule", "count"):
            progress.growing_from = None
        progress.clock = started.clock
        progress.last_request = started.last_request
        progress.eligible = max(progress.eligible, started.eligible)
        progress.fitting = False
        progress.failures = 0 if outcome.model else progress.failures + 1
        progress.last_outcome = decision.outcome
        progress.last_decision = f"{decision.outcome}: {decision.detail}"

        figures = " ".join(f"{name}={value:.4g}" for name, value in decision.figures.items())
        level = logging.INFO if outcome.model else logging.WARNING
        log.log(level, "%s: new model %s %s", job.key, progress.last_decision, figures)
        left_out = outcome.model.provenance.left_out if outcome.model else []
        for note in outcome.model.provenance.notes if outcome.model else []:
            log.warning("%s: %s", job.key, note)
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
