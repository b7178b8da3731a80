"""The network: `paper.py` holds the paper's equations, and `default.py` the default's."""
