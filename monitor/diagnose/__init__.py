"""From a unit's verdicts to a sensor and the size of its error. docs/diagnosis.md explains the method.

When a model is fitted, fit.py measures a CrossCheck (cross_check.py). While scoring, kept.py samples the records of
suspected units and hands out Looks. Apart from scoring, findings.py follows each unit from look to look:
explanation.py picks the verdicts to explain, suspects.py the kind of fault, and search.py the field and the size.
"""
