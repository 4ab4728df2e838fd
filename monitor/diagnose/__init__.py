"""From a unit's verdicts to a sensor and the size of its error. docs/method.md explains the method.

When a model is fitted, fit.py measures a CrossCheck (cross_check.py). While scoring, kept.py samples the records of
suspected units and hands out Looks. Apart from scoring, follow.py follows each unit's case from look to look:
causes.py gives each verdict its diagnosis, records.py picks the records, suspects.py the kind of fault, and search.py
the field. course.py follows the size, movements.py and sizes.py add what the readings show, and sentences.py the words.
"""
