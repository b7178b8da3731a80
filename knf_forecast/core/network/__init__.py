"""The default network, which forecasts one column as a sum of linear modes.

Every mode's amplitude is a weighted mean of the data. The layers set only the weights: how far
each step is trusted, and how fast each mode forgets. `network.py` has the forward pass.

Shapes use these letters: B windows, K measurement functions, M inputs, L steps of the lookback and
H steps ahead. Padding before a window's first value changes nothing, so windows of any lengths can
share a batch.
"""
