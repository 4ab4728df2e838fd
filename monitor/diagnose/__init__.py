"""From a unit's verdicts to a sensor and the size of its error. docs/method.md explains the method.

When a model is fitted, fit.py measures a CrossCheck (cross_check.py). While scoring, kept.py samples the records of
suspected units and hands out Looks. Apart from scoring, findings.py follows each unit's case from look to look:
explanation.py picks the verdicts to explain, records.py the records, suspects.py the kind of fault, and search.py the
field and the size. movements.py and sizes.py add what the raw readings show.
"""
