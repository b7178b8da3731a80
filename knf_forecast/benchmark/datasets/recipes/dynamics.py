"""Recipes for the dynamics suite. Each returns a table with a row for each step."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat

_CHAOTIC_SYSTEMS = (
    "ArnoldBeltramiChildress", "BlinkingRotlet", "CellCycle", "CoevolvingPredatorPrey", "Duffing",
    "ForcedVanDerPol", "HindmarshRose", "HyperLu", "HyperYangChen", "Laser", "LorenzStenflo",
    "MultiChua", "PiecewiseCircuit", "Rossler", "SprottA", "SprottF", "SprottL", "SprottQ",
    "ThomasLabyrinth", "WangSun",
)  # fmt: skip


def chaotic(source: Path) -> pd.DataFrame:
    """Build a column for each of twenty chaotic systems: 1,199 steps of one coordinate."""
    systems = json.loads(gzip.decompress(source.read_bytes()))
    return pd.DataFrame({name: systems[name]["values"] for name in _CHAOTIC_SYSTEMS}).head(1199)


def double_pendulum(source: Path) -> pd.DataFrame:
    """Build the angles and angular velocities of one free swing, thinned from 1,000 Hz to 50 Hz.

    The source cuts the swing into consecutive pieces, for identification and then for validation.
    """
    recording = loadmat(source)
    swing = np.hstack([*recording["Y_id"].ravel(), *recording["Y_vad"].ravel()]).T
    table = pd.DataFrame(swing[::20], columns=["theta1", "theta2", "omega1", "omega2"])
    return table.round(5)
