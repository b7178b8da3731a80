import matplotlib
import pytest
import torch
from hypothesis import settings

matplotlib.use("Agg")
# The suite runs in two processes; more threads than cores would only slow it.
torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
