"""Evidence that a sensor is stuck: the target or a feature has kept one value far longer than any healthy one did."""

import numpy as np

from monitor.detect.blocks import BLOCK
from monitor.detect.evidence.protocol import ALARM, OWN, Healthy, History, Reason, Situation, Update, patience
from monitor.detect.meaning import residual_meaning
from monitor.settings import Settings
from monitor.state import Column, TableSchema
from monitor.stats.compiled import array, compiled, scalar
from monitor.stats.runs import Runs

_LEAST_RECORDS = 256  # loggers and gateways repeat a stale value now and then
_PAUSE_BLOCKS = 8  # a value that is kept for less is no sign that the field can stand still
_OFTEN_STILL = 0.05  # a field that stands still for this share of the time, such as a blade's pitch, is never stuck
_LAST_DIGIT = 2e-6  # a smaller relative change in the history is a pause too, since historians interpolate
_SUSPICIOUS = 0.5  # of the limit


def _columns(settings: Settings, target: str) -> list[Column]:
    fields = settings.target(target).fields
    return [
        Column("value", "f4", (len(fields),), np.nan, labels=fields),  # at the end of the last block
        Column("still_blocks", "u4", (len(fields),), labels=fields),
        Column("changed_at", "f8"),  # when the field that is nearest to its limit last moved
        Column("calm_left", "f4"),  # the blocks until the alarm ends; 0 while it is off
    ]


class Stuck:
    schema = TableSchema(name="stuck", per_target=True, columns=_columns, meaning=residual_meaning)
    share = 0.0  # its limit is far beyond anything seen, and no rate can be measured for that

    def measure(self, history: History) -> Healthy:
        still = np.zeros(history.values.shape, bool)
        still[1:] = np.isclose(history.values[1:], history.values[:-1], _LAST_DIGIT, 0)
        still[1:] &= (np.diff(history.piece) == 0)[:, None]
        limits = np.full(len(still.T), np.inf)
        for field, column in enumerate(still.T):
            spells = Runs(column)
            pauses = spells.sizes[spells.keys]
            share = pauses[pauses >= _PAUSE_BLOCKS].sum() / len(column)
            if share < _OFTEN_STILL:
                # A coarse sensor that often repeats its value may keep one for long in steady running.
                least = patience(history.cadence, _LEAST_RECORDS) / (1 - column.mean()) ** 2
                limits[field] = max(3 * pauses.max(initial=0), least)
        return {"limits": limits}

    def update(self, rows: np.ndarray, blocks: np.ndarray, healthy: Healthy, situation: Situation) -> Update:
        alarms = np.zeros(len(blocks), ALARM)
        suspicious = np.empty(len(blocks), bool)
        count = _follow(
            rows["value"],
            rows["still_blocks"],
            rows["changed_at"],
            rows["calm_left"],
            blocks,
            situation.values,
            healthy["limits"],
            situation.calm_blocks,
            alarms,
            suspicious,
        )
        return Update(alarms[:count], suspicious)


@compiled(
    array("f4", 2),
    array("u4", 2),
    array("f8"),
    array("f4"),
    array(BLOCK),
    array("f8", 2),
    array("f8"),
    scalar("f8"),
    array(ALARM),
    array("?"),
)
def _follow(
    last_values: np.ndarray,
    still_blocks: np.ndarray,
    changed_at: np.ndarray,
    calm_left: np.ndarray,
    blocks: np.ndarray,
    values: np.ndarray,
    limits: np.ndarray,
    calm_blocks: float,
    alarms: np.ndarray,
    suspicious: np.ndarray,
) -> int:
    count = 0
    for at in range(len(blocks)):
        slot = blocks[at]["slot"]
        strain = 0.0
        still_fields = np.uint64(0)
        for field in range(len(limits)):
            value = np.float32(values[at, field])
            still_blocks[slot, field] = still_blocks[slot, field] + 1 if value == last_values[slot, field] else 0
            last_values[slot, field] = value
            strain = max(strain, still_blocks[slot, field] / limits[field])
            if still_blocks[slot, field] >= _SUSPICIOUS * limits[field]:
                still_fields |= np.uint64(1) << np.uint64(field)
        was_on = calm_left[slot] > 0
        if strain >= 1 or (was_on and strain >= _SUSPICIOUS):
            calm_left[slot] = calm_blocks
        elif was_on:
            calm_left[slot] = max(min(calm_left[slot], calm_blocks) - 1, 0)
        if was_on != (calm_left[slot] > 0):
            alarms[count]["block"] = at
            alarms[count]["basis"] = OWN
            alarms[count]["reason"] = Reason.NONE if was_on else Reason.STUCK
            alarms[count]["since"] = changed_at[slot]
            alarms[count]["fields"] = still_fields
            count += 1
        if strain < 0.1:
            changed_at[slot] = blocks[at]["time"]
        suspicious[at] = strain >= _SUSPICIOUS
    return count
