"""The journal, with tables of the test's own. A dict stands for the compacted topic's last value of each key."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.engine import schemas
from monitor.state import Column, DocumentSchema, TableSchema
from monitor.store import migrations
from monitor.store.codec import FORMAT, FormatError
from monitor.store.journal import Journal
from monitor.store.restore import IncompleteState, compact, restore
from tests.support import small

SETTINGS = small()


@dataclass(frozen=True)
class Note:
    text: str
    author: str = "nobody"


GAUGES = TableSchema(
    name="gauges",
    columns=[Column("flag", "i1"), Column("count", "i8"), Column("levels", "f4", (3,), np.nan, labels=["a", "b", "c"])],
)
NOTES = DocumentSchema(name="notes", type=Note)


@pytest.fixture(scope="module")
def declare():
    """Replaces the test's own schemas, as a new release would."""
    original = list(schemas.UNIT_STATE)

    def declare(*own):
        schemas.UNIT_STATE[:] = [*original, *own]

    yield declare
    declare()


class Owner:
    def __init__(self, topic, settings=SETTINGS):
        self.topic = topic
        self.restored = restore(settings, topic)
        self.engine = self.restored.engine
        self.journal = Journal(self.restored)

    def set(self, name, count, note=None):
        units = self.engine.units("")
        slot = units.slots[name] if name in units.slots else units.add(name)
        rows = units.table(GAUGES).rows
        rows["count"][slot] = count
        rows["levels"][slot, count % 3] = count / 7
        units.roster["heard_at"][slot] = count
        units.changed[slot] = True
        units.documents(NOTES).pop(slot, None)
        if note:
            units.documents(NOTES)[slot] = Note(note)

    def commit(self, gone=(), stop_after=None):
        """Returns the messages. With ``stop_after``, only that many get through."""
        checkpoint = self.journal.checkpoint(list(gone))
        messages = [message for own in checkpoint.messages({}, b"position") for message in own]
        compact(self.topic, (SimpleNamespace(key=key, value=value) for key, value in messages[:stop_after]))
        checkpoint.confirm()
        return messages


def contents(engine):
    return {
        name: (units.table(GAUGES).rows[slot].tobytes(), units.documents(NOTES).get(slot))
        for units in engine.groups.values()
        for name, slot in units.slots.items()
    }


def stored(topic):
    return contents(restore(SETTINGS, topic).engine)


ACTIONS = st.one_of(
    st.tuples(
        st.just("set"), st.sampled_from("abcdef"), st.integers(-(2**62), 2**62), st.sampled_from([None, "x", "y"])
    ),
    st.tuples(st.just("expire"), st.integers(-(2**62), 2**62)),
    st.tuples(st.just("commit")),
    st.tuples(st.just("crash"), st.integers(0, 4)),
)


@settings(max_examples=60)
@given(st.lists(ACTIONS, max_size=50))
def test_a_restore_gives_a_whole_commit_wherever_the_writing_stops(declare, actions):
    declare(GAUGES, NOTES)
    topic = {}
    owner = Owner(topic)
    committed = {}
    gone = []
    for action, *arguments in actions:
        if action == "set":
            owner.set(*arguments)
        elif action == "expire":
            gone += owner.engine.expire(*arguments)[1]
        elif action == "commit":
            owner.commit(gone)
            gone = []
            committed = contents(owner.engine)
            assert stored(topic) == committed
            assert {name for snapshot in owner.journal.committed for name in snapshot.names} == committed.keys()
        else:
            owner.commit(gone, stop_after=arguments[0])
            gone = []
            assert stored(topic) in (committed, contents(owner.engine))
            committed = stored(topic)
            owner = Owner(topic)


def test_the_topic_stays_small_and_an_idle_unit_stays_in_it(declare):
    declare(GAUGES, NOTES)
    topic = {}
    owner = Owner(topic)
    owner.set("idle", 1, "parked")
    keys = []
    for tick in range(300):
        for unit in range(20):
            owner.set(f"unit {unit}", tick * 1_000_003 + unit)
        messages = owner.commit()
        keys.append(len(topic))
        assert all(value is not None for _, value in messages), "tombstones linger for a day, and slow a restore"
    assert keys[-1] < 140
    assert keys[-1] <= 1.2 * keys[150]
    assert stored(topic) == contents(owner.engine)
    assert stored(topic)["idle"][1] == Note("parked")


def test_a_frame_larger_than_a_message_is_split_and_a_lost_piece_is_noticed(declare):
    declare(GAUGES, NOTES)
    topic = {}
    owner = Owner(topic)
    owner.set("a", 1, "x" * 1_500_000)
    messages = owner.commit()
    assert max(len(value) for _, value in messages) < 500_000
    assert stored(topic) == contents(owner.engine)
    del topic[messages[2][0]]
    with pytest.raises(IncompleteState):
        stored(topic)


def test_an_old_owner_that_goes_on_writing_does_no_harm(declare):
    declare(GAUGES, NOTES)
    topic = {}
    old = Owner(topic)
    old.set("a", 1)
    old.commit()
    new = Owner(topic)
    for tick in range(20):
        new.set("b", tick)
        new.commit()
        old.set("a", 100 + tick)
        old.commit()
        assert stored(topic) == contents(new.engine)
    Owner(topic).commit()
    assert len(topic) == 3  # the newest owner's layout, frame and head


def written_with_gauges(declare):
    declare(GAUGES, NOTES)
    owner = Owner({})
    for count in (21, 7, 14):
        owner.set("a", count, "kept")
    owner.commit()
    return owner.topic


def test_columns_come_and_go_and_entries_follow_their_labels_without_a_migration(declare):
    topic = written_with_gauges(declare)
    columns = [
        Column("new", "f8", default=5),
        Column("levels", "f8", (3,), -1, labels=["c", "d", "a"]),
        Column("count", "i4"),
    ]
    declare(replace(GAUGES, columns=columns), NOTES, TableSchema(name="other", columns=[Column("x", "u1", default=9)]))
    Owner(topic).commit()
    units = restore(SETTINGS, topic).engine.groups[""]
    row = units.table(GAUGES).rows[0]
    assert (row["new"], row["count"], row["levels"].tolist()) == (5, 14, [2, -1, 3])
    assert units.tables["other", ""].rows["x"][0] == 9


def test_a_new_meaning_restarts_only_its_own_table(declare):
    topic = written_with_gauges(declare)
    declare(replace(GAUGES, meaning=lambda settings, target: ["other"]), NOTES)
    units = restore(SETTINGS, topic).engine.groups[""]
    assert units.table(GAUGES).rows["count"][0] == 0
    assert units.roster["heard_at"][0] == 14
    assert units.documents(NOTES) == {0: Note("kept")}


def test_a_new_version_is_migrated_and_is_refused_by_the_old_code(declare, monkeypatch):
    def doubled(table):
        return replace(table, columns=table.columns | {"count": 2 * table.columns["count"]})

    topic = written_with_gauges(declare)
    declare(replace(GAUGES, version=2), replace(NOTES, version=2))
    monkeypatch.setitem(migrations.TABLE_STEPS, ("gauges", 1), doubled)
    monkeypatch.setitem(migrations.DOCUMENT_STEPS, ("notes", 1), lambda note: {"text": note["text"].upper()})
    Owner(topic).commit()
    units = restore(SETTINGS, topic).engine.groups[""]
    assert units.table(GAUGES).rows["count"][0] == 28
    assert units.documents(NOTES) == {0: Note("KEPT")}
    declare(GAUGES, NOTES)
    with pytest.raises(FormatError, match=r"gauges in version 2.*upgrade"):
        restore(SETTINGS, topic)


def test_state_that_is_newer_damaged_or_foreign_is_refused(declare):
    topic = written_with_gauges(declare)
    newer = {key: value[:9] + bytes([FORMAT + 1]) + value[10:] for key, value in topic.items()}
    with pytest.raises(FormatError, match="upgrade"):
        restore(SETTINGS, newer)
    with pytest.raises(FormatError, match="upgrade"):
        restore(SETTINGS, {b"a key of the future": next(iter(newer.values()))})
    for key, value in topic.items():
        with pytest.raises(FormatError, match="checksum"):
            restore(SETTINGS, topic | {key: value[:-1]})
    with pytest.raises(FormatError, match="not unit state"):
        restore(SETTINGS, topic | {b"key": b"value"})
