import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytorch_lightning.callbacks import Callback

from knf_forecast import KNFModel
from tests.adapters import rank
from tests.helpers import child_environment, mae, python, ts

TRUTH = rank.SERIES[:, 120:]


class Steps(Callback):
    seen = ()

    def on_train_batch_start(self, trainer, module, batch, index):
        Steps.seen += (trainer.global_step,)


@pytest.mark.slow
def test_two_nodes_on_loopback_train_one_model_as_well_as_one_process():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    environment = child_environment()
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    nodes = [
        subprocess.Popen([*launch, f"--node-rank={n}", rank.__file__], env=environment)
        for n in (0, 1)
    ]
    try:
        assert [node.wait(300) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    for framework in ("darts", "sktime"):
        first, second = (np.load(f"{framework}-{n}.npz") for n in (0, 1))
        assert not np.array_equal(first["first"], second["first"])
        np.testing.assert_array_equal(first["weights"], second["weights"])
        np.testing.assert_array_equal(first["forecast"], second["forecast"])
        assert mae(TRUTH, first["forecast"]) < 1.1 * mae(TRUTH, rank.fit(framework, {})[1])
    assert not list(Path().glob("*saved-by-1*"))
    assert len(list(Path().glob("*untrained-saved-by-0.json"))) == 2
    loaded = KNFModel.load("darts-saved-by-0").predict(12, ts(rank.SERIES[0, :120]))
    np.testing.assert_allclose(
        loaded.values().ravel(), np.load("darts-0.npz")["forecast"][0], atol=1e-4
    )


@pytest.mark.parametrize("framework", ["darts", "sktime"])
@pytest.mark.slow
def test_a_killed_run_resumes_from_its_last_epoch(framework):
    assert python(rank.__file__, framework, check=False).returncode == -9
    Steps.seen = ()
    if framework == "darts":
        series = [ts(values[:120]) for values in rank.SERIES]
        resumed = KNFModel.load_from_checkpoint("run", "logs", best=False)
        resumed.trainer_params["callbacks"].append(Steps())
        forecast = [one.values() for one in resumed.fit(series).predict(12, series)]
    else:
        forecast = rank.fit("sktime", {"callbacks": [Steps()]}, resume_from="logs/last.ckpt")[1]
    assert Steps.seen == tuple(range(45, 120))
    assert mae(TRUTH, forecast) < 1.1 * mae(TRUTH, rank.fit(framework, {})[1])
