import asyncio

from hypothesis import given
from hypothesis import strategies as st

from benchmarks.faults import drain, fly
from monitor.kafka.group import Claim, joined, share_out

CLAIMS = st.builds(Claim, st.integers(0, 3), st.lists(st.integers(0, 14), unique=True))


@given(st.dictionaries(st.sampled_from("abcde"), CLAIMS, min_size=1), st.integers(1, 12))
def test_whatever_is_claimed_each_partition_has_one_owner_and_shares_are_even(claims, count):
    shares = share_out(claims, count).values()
    assert sorted(number for share in shares for number in share) == list(range(count))
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


@given(st.integers(1, 5), st.integers(1, 12))
def test_only_a_newcomers_share_moves(members, count):
    before = share_out({f"old-{number}": Claim() for number in range(members)}, count)
    after = share_out({member: Claim(1, share) for member, share in before.items()} | {"new": Claim()}, count)
    assert all(set(after[member]) <= set(share) for member, share in before.items())


def test_a_rebalance_restores_only_the_partitions_that_move(deployment):
    deployment.reconfigure(training={"enabled": False})
    first = deployment.start().ready()
    deployment.send(fly(1000))
    drain(deployment, 1000)
    second = deployment.start()
    second.wait(second.units, "its share")
    assert second.stop() == 0
    first.wait(lambda: first.log.count("partitions [0, 1]") == 2, "the partition to come back")
    assert [first.log.count(f"Partition {number}: restored") for number in (0, 1)] == [1, 2]


def test_a_member_joins_in_one_round_and_offers_round_robin_to_the_release(deployment):
    deployment.send(fly(100))

    async def join():
        async with joined(deployment.settings.kafka, {deployment.topics.input: 1}) as membership:
            client = membership.consumer._client
            send = client.send
            offers = []

            async def noting(node, request, **options):
                if hasattr(request, "_group_protocols"):
                    offers.append(tuple(name for name, _ in request._group_protocols))
                return await send(node, request, **options)

            client.send = noting
            while membership.take_share() is None:
                membership.hand_over()
                await asyncio.sleep(0.05)
            return offers

    assert set(asyncio.run(join())) == {("fleet-monitor", "roundrobin")}
