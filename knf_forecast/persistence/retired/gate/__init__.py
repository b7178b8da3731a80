"""The shock gate, which masks a window's outliers and restates its history at today's level.

`network.py` runs the stages: `steps.py` measures how surprising each step is, `features.py` turns
that into the inputs of two small networks, and `restating.py` takes out the shifts that they find.
"""
