"""The view across the whole fleet, from this instance's partitions and from what the others announce."""

import logging
import time
from typing import Any

import numpy as np

from monitor.engine.context import Context
from monitor.fleet.outlook import Outlook, Summary, update_outlooks
from monitor.kafka.partition import Partition
from monitor.kafka.shared import Shared, sightings_message, summary_key, summary_message
from monitor.kafka.sightings import CURE, SIGHTING_SECONDS, name_among, sightings_of, split_units
from monitor.kafka.tasks import quietly
from monitor.kafka.topics import Topics
from monitor.kafka.writer import Message
from monitor.model import yardsticks
from monitor.service.holdings import Holdings
from monitor.service.status import DaemonStatus
from monitor.state import Key

log = logging.getLogger(__name__)

# The fleet is reviewed by the clock, and in a backlog by the records, so that a drift is seen before it is over.
_REVIEW_SECONDS = 0.5
_REVIEW_RECORDS_PER_UNIT = 64
_FEWEST_UNITS = 100  # a smaller fleet is reviewed no more often than this one, since a review has a fixed cost

_SIGHTINGS_SECONDS = 5
_SETTLING_SECONDS = 600  # for producers to learn of new partitions: twice their usual metadata.max.age.ms
_SPLIT_WARNING_SECONDS = 3600


class FleetReview:
    def __init__(self, status: DaemonStatus, shared: Shared, holdings: Holdings, producer: Any) -> None:
        self.unreviewed_records = 0
        self._status = status
        self._settings = status.settings
        self._shared = shared
        self._holdings = holdings
        self._producer = producer
        self._topic = Topics(status.settings).fleet
        self._review_due = 0.0
        self._sightings_due = 0.0
        self._split_warning_due = 0.0
        self._announced: dict[int, object] = {}  # what each partition's last summaries depended on

    def context(self, key: Key) -> Context:
        outlook = self._status.outlooks.get(key) or Outlook(units=self._guess_fleet_size())
        return Context.of(self._settings, self._status.serving.get(key), outlook, self._shared.progress.get(key))

    def _guess_fleet_size(self) -> int:
        """Until every partition has reported, this keeps the training samples from flooding."""
        sizes = [partition.units for partition in self._holdings.open if partition.units]
        return sum(sizes) * self._holdings.width // max(1, len(sizes))

    async def update(self) -> None:
        """Does nothing until a review is due."""
        partitions = self._holdings.open
        units = max(sum(partition.units for partition in partitions), _FEWEST_UNITS)
        if time.monotonic() < self._review_due and self.unreviewed_records < _REVIEW_RECORDS_PER_UNIT * units:
            return
        self.unreviewed_records = 0
        self._review_due = time.monotonic() + _REVIEW_SECONDS
        summaries = {own.number: own.engine.summaries() for own in partitions}
        self._update_outlooks(summaries)
        self._announced = {number: own for number, own in self._announced.items() if number in summaries}
        for partition in partitions:
            self._look_after(partition)
            await self._announce(partition, summaries[partition.number])
        if time.monotonic() >= self._sightings_due:
            self._sightings_due = time.monotonic() + _SIGHTINGS_SECONDS
            await self._find_split_units(partitions)

    def _update_outlooks(self, own: dict[int, list[Summary]]) -> None:
        status = self._status
        by_partition = {number: list(known.values()) for number, known in self._shared.summaries.items()} | own
        # Part of the fleet could look like drift where the whole does not.
        if by_partition.keys() >= set(range(self._holdings.width)):
            summaries = [summary for known in by_partition.values() for summary in known]
            status.outlooks = update_outlooks(summaries, yardsticks(status.serving), status.outlooks)

    def pass_on_commands(self, partition: Partition) -> None:
        if partition.held:
            return
        partition.announce_revived(self.context)
        clocks = [outlook.clock for outlook in self._status.outlooks.values() if outlook.clock is not None]
        partition.obey(self._shared.controls, min(clocks, default=-np.inf))

    def _look_after(self, partition: Partition) -> None:
        """What changes a partition's units without a record of theirs."""
        if partition.held:
            return
        self.pass_on_commands(partition)
        partition.expire()
        partition.close_silent_records(self.context)

    async def _announce(self, partition: Partition, summaries: list[Summary]) -> None:
        number = partition.number
        keys = {Key(summary.target, summary.group) for summary in summaries}
        news = partition.position, keys
        if self._announced.get(number) == news:
            return
        self._announced[number] = news
        for summary in (*summaries, None):
            await self._send(summary_message(number, summary))
        for key in self._shared.summaries.get(number, {}).keys() - keys:
            await self._send((summary_key(number, key), None))

    async def _find_split_units(self, partitions: list[Partition]) -> None:
        # When the input gains partitions, units move, which is not living in two.
        settled_at = max((own.position.repartitioned_at for own in partitions), default=0) + _SETTLING_SECONDS
        heard_after = max(time.time() - SIGHTING_SECONDS, settled_at)
        sightings = dict(self._shared.sightings)
        for partition in partitions:
            own = sightings_of(partition.engine, heard_after)
            known = sightings.get(partition.number)
            if known is None or not np.array_equal(own.hashes, known.hashes):
                await self._send(sightings_message(partition.number, own))
            sightings[partition.number] = own
        split = split_units(sightings.values())
        self._status.split_units = len(split)
        if not len(split) or time.monotonic() < self._split_warning_due:
            return
        for partition in partitions:
            if name := name_among(partition.engine, split):
                log.warning("%d units, such as %r, are spread over partitions. %s", len(split), name, CURE)
                self._split_warning_due = time.monotonic() + _SPLIT_WARNING_SECONDS
                return

    async def _send(self, message: Message) -> None:
        """It does not wait for the broker. If the message is lost, the next one replaces it."""
        quietly(await self._producer.send(self._topic, key=message[0], value=message[1], partition=0))
