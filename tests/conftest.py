import gc

import matplotlib
import pytest
import torch
from hypothesis import settings

from knf_forecast.fitting import fit

matplotlib.use("Agg")
# The suite runs in two processes; more threads than cores would only slow it.
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")
# The libraries hold millions of objects, and frequent collections would go through them all.
gc.set_threshold(100_000, 20, 20)


def pytest_collection_finish():
    """Exempt all that has been imported from garbage collection."""
    gc.freeze()


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture
def gradients_only(monkeypatch):
    """Leave regression out of every fit, so that it cannot stand in for broken training."""
    monkeypatch.setattr(fit, "_fit_effects_and_operator", lambda *arguments: None)
