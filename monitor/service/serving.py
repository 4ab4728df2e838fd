"""Keeps this instance's models and controls in step with the shared topics."""

import asyncio
import logging

from monitor.kafka.shared import Shared
from monitor.model import Model
from monitor.service.status import DaemonStatus
from monitor.state import Key

log = logging.getLogger(__name__)

_POLL_MS = 200


async def follow_shared(status: DaemonStatus, shared: Shared, seeds: dict[Key, Model]) -> None:
    """Until cancelled."""
    while True:
        await shared.poll(_POLL_MS)
        adopt_shared(status, shared, seeds)
        await asyncio.sleep(0)


def adopt_shared(status: DaemonStatus, shared: Shared, seeds: dict[Key, Model]) -> None:
    """A model from --model serves until the trainer has published it, which with training off is for good."""
    serving = shared.controls.serving()
    for key, seed in seeds.items():
        published = key in shared.progress and seed.identity in shared.progress[key].seeds
        if not (published and status.settings.training.enabled):
            serving[key] = seed
    for key, model in serving.items():
        if key not in status.serving or status.serving[key].version != model.version:
            log.info("%s: serving model %d", key, model.version)
    status.serving = serving
    status.log = shared.controls.log
    status.pinned = set(shared.controls.pinned())
    status.paused = shared.controls.paused
    status.answers = shared.controls.answers
    status.incidents = shared.controls.incidents
    status.progress = shared.progress
    status.refused_models = len(shared.refused)
