"""The estimators' `changes` method: what changed in a series, and when.

This is sequential intervention analysis. `scan.py` walks through a series. At each stretch it fits
a Gaussian process to the steps before (`baseline.py`), and tests the one-step errors for the mark
that each kind of change would leave on them (`hypotheses.py`, `evidence.py`). No test reads a later
step. `table.py` connects that to a fitted model, and is the place to start reading.
"""
