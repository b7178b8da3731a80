"""The estimators' `changes` method: what changed in a series, and when.

The network reads the window that ends at each step (`watched.py`), and a detector that was taught
on synthetic series says where in it a change began. `scan.py` raises an alarm once that is likely,
and `table.py`, which is the place to start reading, lists the alarms with their sizes.
"""
