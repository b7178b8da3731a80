"""A model that was exported, loaded or copied is a full darts model."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from knf_forecast import KNFModel, __version__
from tests.helpers import SILENT, model, ts, walk, wave, weights

SERIES, OTHER = ts(wave(60)), ts(10 + walk(60))
SAVING = {"save_checkpoints": True, "model_name": "run", "work_dir": "logs"}
FROZEN = {"enable_finetuning": {"unfreeze": ["*.decoder.*"]}}


def exported(**options):
    model(24, 6, training="none").fit(SERIES).export("model.json")
    return KNFModel.from_export("model.json", **{"pl_trainer_kwargs": SILENT, **options})


def test_a_fit_of_an_export_writes_checkpoints_and_logs():
    fitted = exported(n_epochs=1, log_tensorboard=True, **SAVING).fit(OTHER)
    # darts trusts no TensorBoard logger, in its own models either.
    loaded = KNFModel.load_from_checkpoint("run", "logs", best=False, trusted=True)
    assert loaded.predict(6) == fitted.predict(6)
    assert list(Path("logs/run/logs").glob("events*"))
    (checkpoint,) = Path("logs/run/checkpoints").iterdir()
    assert torch.load(checkpoint, weights_only=False)["package_version"] == __version__


def test_an_export_takes_the_precision_that_is_asked_for():
    double = exported(pl_trainer_kwargs={"precision": "64-true"})
    double.export("double.json")
    single = KNFModel.from_export("double.json", pl_trainer_kwargs={"precision": "32-true"})
    assert (weights(double).dtype, weights(single).dtype) == (np.float64, np.float32)


def test_an_exports_weights_load_into_a_model_that_left_its_lengths_to_their_defaults():
    source, fresh = exported(), model(24, 6)
    source.save("model.pt")
    fresh.load_weights(Path("model.pt"))
    assert fresh.predict(6, SERIES) == source.predict(6, SERIES)
    with pytest.raises(ValueError, match="input_chunk_length"):
        model(20, 6).load_weights("model.pt")


def test_saving_after_load_weights_writes_the_loaded_weights():
    source, fitted = model(n_epochs=1).fit(OTHER), model(n_epochs=1).fit(SERIES)
    source.save("source.pt")
    fitted.load_weights("source.pt")
    fitted.save("again.pt")
    np.testing.assert_array_equal(weights(KNFModel.load("again.pt")), weights(source))


def test_frozen_weights_stay_frozen_by_every_route():
    fitted = model(n_epochs=1, **FROZEN, **SAVING).fit(SERIES)
    fitted.save("model.pt")
    for loaded in (
        exported(**FROZEN),
        KNFModel.load("model.pt"),
        KNFModel.load_from_checkpoint("run", "logs", best=False),
        copy.deepcopy(fitted),
        pickle.loads(pickle.dumps(fitted)),
    ):
        for name, weight in loaded.model.named_parameters():
            assert weight.requires_grad == (".decoder." in name)


@pytest.mark.parametrize(
    "pattern", ["model.pt", "model.pt.ckpt", "logs/run/_model*", "logs/run/checkpoints/*"]
)
def test_every_loader_names_a_damaged_file(pattern):
    fitted = model(n_epochs=1, **SAVING).fit(SERIES)
    fitted.save("model.pt")
    before = fitted.predict(3)
    (path,) = Path().glob(pattern)
    content = bytearray(path.read_bytes())
    middle = len(content) // 2
    content[middle : middle + 512] = b"\xff" * 512
    path.write_bytes(content)
    if "logs" in pattern:
        loaders = KNFModel.load_from_checkpoint, fitted.load_weights_from_checkpoint
        arguments = {"model_name": "run", "work_dir": "logs", "best": False}
    else:
        loaders, arguments = (KNFModel.load, fitted.load_weights), {"path": "model.pt"}
    for load in loaders:
        with pytest.raises(ValueError, match=f"{path.name} is truncated or damaged"):
            load(**arguments)
    assert fitted.predict(3) == before
