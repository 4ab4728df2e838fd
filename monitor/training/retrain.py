"""One retraining, as a job that another process can run."""

from dataclasses import dataclass

from monitor.errors import InputError
from monitor.model import Key, Model
from monitor.settings import ModelSettings, Target
from monitor.training.gate import Decision, judge, most_recent
from monitor.training.training_set import TrainingSet


@dataclass(frozen=True)
class Job:
    target: Target
    group: str
    cause: str
    data: TrainingSet
    serving: Model | None
    options: ModelSettings

    @property
    def key(self) -> Key:
        return Key(self.target.name, self.group)


@dataclass(frozen=True)
class Outcome:
    decision: Decision
    model: Model | None = None  # when promoted

    @classmethod
    def failure(cls, detail: str) -> "Outcome":
        return cls(Decision("failed", detail, {}))


def retrain(job: Job, n_jobs: int) -> Outcome:
    from monitor.training.fit import fit_model, healthy_part

    try:
        data, left_out = healthy_part(job.data, job.options.seed, n_jobs)
        if job.serving is None:
            model = fit_model(data, left_out, job.target, job.group, job.options, n_jobs)
            return Outcome(Decision("promoted", "it is the first model", {"risk_bound": model.risk_bound}), model)
        held_out = most_recent(data)
        if not held_out.any():
            return Outcome.failure("too few records to hold some out")
        model = fit_model(data[~held_out], left_out, job.target, job.group, job.options, n_jobs)
    except InputError as error:
        return Outcome.failure(str(error))
    decision = judge(model, job.serving, data[held_out], job.target.alpha, job.options.seed)
    return Outcome(decision, model if decision.outcome == "promoted" else None)
