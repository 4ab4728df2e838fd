"""Runs every reference task through the public commands, and prints one table beside the simple methods.

tasks/ has a file for each family of tasks. To add a figure, return it from a trial there, and name it in that trial's
rows. commands.py runs the package, results.py reads what it printed, and cache.py keeps what has not changed.
"""
