"""From residuals to verdicts. Start at judge.py.

Four tests raise alarms: sudden.py and trend.py on each series of series.py, stuck.py, and outside.py. A fifth question,
whether a unit's normal is odd among the fleet's, is in odd.py. alarms.py says when any alarm ends, and verdicts.py
merges a unit's alarms into verdicts. calibration.py measures the limits, which a model's Baseline holds.
"""
