"""One process of a training run; `test_distributed.py` launches it."""

import os
import signal
import sys

import numpy as np
from pytorch_lightning.callbacks import Callback, ModelCheckpoint

from tests.helpers import forecaster, model, panel_of, ts, wave, weights

SERIES = np.array([wave(132, period=5 + i % 7, noise=0.2, seed=i) for i in range(21)])
EFFORT = {"training": "scratch", "max_steps": 120, "batch_size": 32}


class FirstBatch(Callback):
    seen = None

    def on_train_batch_start(self, trainer, module, batch, index):
        if FirstBatch.seen is None:
            FirstBatch.seen = (batch.past if hasattr(batch, "past") else batch.past_target).numpy()


class Kill(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_step == 50:
            os.kill(os.getpid(), signal.SIGKILL)


def fit(framework, trainer, **kwargs):
    """The fitted estimator and its forecast of every series."""
    if framework == "darts":
        series = [ts(values[:120]) for values in SERIES]
        fitted = model(pl_trainer_kwargs=trainer, **EFFORT, **kwargs).fit(series)
        return fitted, np.array([one.values().ravel() for one in fitted.predict(12, series)])
    fitted = forecaster(pl_trainer_kwargs=trainer, **EFFORT, **kwargs).fit(
        panel_of(SERIES[:, :120])
    )
    return fitted, fitted.predict(range(1, 13)).to_numpy().reshape(-1, 12)


def distributed():
    rank = os.environ["RANK"]
    for framework, make, data in [
        ("darts", model, ts(SERIES[0])),
        ("sktime", forecaster, panel_of(SERIES[:2])),
    ]:
        FirstBatch.seen = None
        trainer = {"accelerator": "cpu", "strategy": "ddp", "num_nodes": 2, "devices": 1}
        fitted, forecast = fit(framework, trainer | {"callbacks": [FirstBatch()]})
        fitted.save(
            f"{framework}-saved-by-{rank}", **({"clean": True} if framework == "darts" else {})
        )
        untrained = make(training="none", pl_trainer_kwargs=trainer).fit(data)
        untrained.export(f"{framework}-untrained-saved-by-{rank}.json")
        np.savez(
            f"{framework}-{rank}", weights=weights(fitted), forecast=forecast, first=FirstBatch.seen
        )


def killed(framework):
    if framework == "darts":
        # Added after construction, so that the saved model does not name this script's class.
        doomed = model(save_checkpoints=True, model_name="run", work_dir="logs", **EFFORT)
        doomed.trainer_params["callbacks"].append(Kill())
        doomed.fit([ts(values[:120]) for values in SERIES])
    fit("sktime", {"callbacks": [Kill(), ModelCheckpoint("logs", "last")]})


if __name__ == "__main__":
    if len(sys.argv) > 1:
        killed(sys.argv[1])
    distributed()
