import asyncio
from collections import defaultdict
from contextlib import suppress

import pytest

from benchmarks.faults.site import SITE
from monitor.kafka.group import Share
from monitor.kafka.partition import Partition
from monitor.kafka.tasks import Crew
from monitor.service.holdings import Holdings
from monitor.service.status import DaemonStatus


@pytest.mark.parametrize("comes_back", [False, True])
def test_a_restore_that_outlives_its_cancellation_changes_nothing(monkeypatch, comes_back):
    async def open_despite_cancellation(partition, on_progress):
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        await asyncio.sleep(0.01)
        on_progress(1.0)

    monkeypatch.setattr(Partition, "open", open_despite_cancellation)

    async def rebalance(crew, seen):
        status = DaemonStatus(SITE)
        holdings = Holdings(status, defaultdict(lambda: 1), None, None, crew)
        for numbers in ({0}, {0} if comes_back else set()):
            await holdings.change_to(Share(numbers, set()))
            await asyncio.sleep(0.05)
        seen += holdings.open, dict(status.views), dict(status.restoring)
        await holdings.close()

    crew = Crew()
    seen = []
    asyncio.run(crew.run(rebalance(crew, seen)))
    assert seen == [[], {}, {0: 0.0} if comes_back else {}]
