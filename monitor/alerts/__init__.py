"""From diagnoses to alerts: one cause gives one alert, and only if it is large enough to act on.

severity.py holds each diagnosis against its tolerance and its limit. incidents.py follows the typical unit as if it
were one more unit, so that what units have together is diagnosed once. desk.py takes all news through diagnose/ and
severity.py, and publishing.py says what to tell of it.
"""
