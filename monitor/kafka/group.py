"""Membership of the consumer group, which decides only who owns which partition numbers.

An instance owns a number in every input topic and in the state topic. Another consumer reads the input, so a
rebalance disturbs only the partitions that really move.
"""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

import msgspec
from aiokafka import ConsumerRebalanceListener, TopicPartition
from aiokafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from aiokafka.coordinator.protocol import ConsumerProtocolMemberAssignment, ConsumerProtocolMemberMetadata
from aiokafka.errors import InconsistentGroupProtocolError

from monitor.kafka.connection import BROKER_ERRORS, new_consumer, started
from monitor.kafka.tasks import within
from monitor.settings import Kafka

# Each must be longer than the one before. A member has finished its commits before the group gives up on it, and
# a request to join is answered only when the whole rebalance is over.
_HANDOVER_SECONDS = 20
_REBALANCE_SECONDS = 30
_REQUEST_SECONDS = 40


class Claim(msgspec.Struct):
    """What a member was given in the last rebalance that it took part in. Rebalances are numbered."""

    round: int = 0
    numbers: list[int] = []


def share_out(claims: dict[str, Claim], count: int) -> dict[str, list[int]]:
    """Shares the numbers below ``count`` evenly among the members, and moves as few as it can."""
    members = sorted(claims, key=lambda member: (-claims[member].round, -len(claims[member].numbers), member))
    each, spare = divmod(count, len(members))
    quotas = {member: each + (rank < spare) for rank, member in enumerate(members)}
    free = set(range(count))
    shares = {}
    for member in members:
        shares[member] = sorted(free.intersection(claims[member].numbers))[: quotas[member]]
        free -= set(shares[member])
    rest = sorted(free, reverse=True)
    for member in members:
        while len(shares[member]) < quotas[member]:
            shares[member].append(rest.pop())
    return shares


class _Assignor:
    """aiokafka's assignor interface. ``counts`` has the partitions of each input topic."""

    name = "fleet-monitor"

    def __init__(self, counts: dict[str, int]) -> None:
        self._counts = counts
        self.claim = Claim()

    def metadata(self, topics: Collection[str]) -> Any:
        return ConsumerProtocolMemberMetadata(0, list(topics), msgspec.json.encode(self.claim))

    def assign(self, cluster: Any, members: dict[str, Any]) -> dict[str, Any]:
        """Runs on the group's leader."""
        claims = {member: msgspec.json.decode(own.user_data, type=Claim) for member, own in members.items()}
        next_round = max(claim.round for claim in claims.values()) + 1
        assignments = {}
        for member, numbers in share_out(claims, max(self._counts.values())).items():
            topics = self._counts.keys() & members[member].subscription
            places = [(topic, [number for number in numbers if number < self._counts[topic]]) for topic in topics]
            claim = msgspec.json.encode(Claim(next_round, numbers))
            assignments[member] = ConsumerProtocolMemberAssignment(0, places, claim)
        return assignments

    def on_assignment(self, assignment: Any) -> None:
        self.claim = msgspec.json.decode(assignment.user_data, type=Claim)


@dataclass(frozen=True)
class Share:
    numbers: set[int]
    unbroken: set[int]  # those that nobody else has owned since the last Share


class Membership(ConsumerRebalanceListener):
    """The owner polls it: while ``rebalancing`` it commits and calls ``hand_over``, and it adopts each new share."""

    def __init__(self, kafka: Kafka, counts: dict[str, int]) -> None:
        self._assignor = _Assignor(counts)
        # Release 0.1 knows only round robin, which would part the numbers of several topics.
        assignors = [self._assignor, RoundRobinPartitionAssignor] if len(counts) == 1 else [self._assignor]
        self.consumer = new_consumer(
            kafka,
            group_id=kafka.group_id,
            partition_assignment_strategy=assignors,
            session_timeout_ms=int(1000 * kafka.session_timeout),
            heartbeat_interval_ms=int(100 * kafka.session_timeout),
            rebalance_timeout_ms=1000 * _REBALANCE_SECONDS,
            request_timeout_ms=1000 * _REQUEST_SECONDS,
        )
        self.rebalancing = True
        self._handed_over = asyncio.Event()
        self._claim = Claim()
        self._new_share: Share | None = None

    async def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        self.rebalancing = True
        self._handed_over.clear()
        with suppress(TimeoutError):
            await within(_HANDOVER_SECONDS, self._handed_over.wait())

    async def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        self.consumer.pause(*assigned)
        claim = self._assignor.claim
        if claim is self._claim:  # round robin was used
            claim = Claim(0, sorted({place.partition for place in assigned}))
        in_every_round = claim.round == self._claim.round + 1
        unbroken = set(claim.numbers) & set(self._claim.numbers) if in_every_round else set()
        if self._new_share:
            unbroken &= self._new_share.unbroken
        self._new_share = Share(set(claim.numbers), unbroken)
        self._claim = claim
        self._assignor.claim = claim
        self.rebalancing = False

    def hand_over(self) -> None:
        """Lets the rebalance go on."""
        self._handed_over.set()

    def take_share(self) -> Share | None:
        """The outcome of the last rebalance, once."""
        share = self._new_share
        self._new_share = None
        return share

    async def stay(self) -> None:
        """Shows the group that we are alive, until cancelled. It raises the group's errors."""
        try:
            while True:
                await self.consumer.getmany(timeout_ms=1000)
        except InconsistentGroupProtocolError:
            raise ConnectionError(
                "another program, or an earlier release that can't read several topics, is in the group kafka.group_id"
            ) from None

    async def show_offsets(self, offsets: dict[TopicPartition, int]) -> None:
        """Commits offsets without a transaction. They are only for other tools: the state has those that count."""
        with suppress(*BROKER_ERRORS):
            await within(1, self.consumer.commit(offsets))


@asynccontextmanager
async def joined(kafka: Kafka, counts: dict[str, int]) -> AsyncIterator[Membership]:
    membership = Membership(kafka, counts)
    async with started(membership.consumer):
        membership.consumer.subscribe(list(counts), listener=membership)
        try:
            yield membership
        finally:
            membership.hand_over()
