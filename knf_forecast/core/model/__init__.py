"""The forecasting model: a neural network, and the parts that regression fits around it.

Start at `network.py`, which lists the stages of a forecast. The neural stage is an ensemble of
members (`member.py`). Each member advances a window by the default dynamics (`delay.py`), by the
paper's (`paper.py`), or by a plain MLP (`encoder.py`).
"""
