"""The methods by which darts asks `KNFModel` to save, load and export."""

import hashlib
import io
import os
import warnings
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from typing import Any, Self

import torch
from darts.models.forecasting.torch_forecasting_model import (
    DEFAULT_DARTS_FOLDER,
    INIT_MODEL_NAME,
    TorchForecastingModel,
    _get_checkpoint_fname,
    _get_checkpoint_folder,
    _get_runs_folder,
)
from darts.utils.data.torch_datasets.utils import _train_sample_from_shapes
from darts.utils.serialization.torch import load_ckpt_safely, load_wrapper_safely

from knf_forecast.adapters.darts.base import KNFBase, by_name, isolated
from knf_forecast.adapters.darts.datasets import blank_sample
from knf_forecast.adapters.darts.module import KNFModule
from knf_forecast.adapters.darts.onnx import export_onnx
from knf_forecast.adapters.darts.static import concealed
from knf_forecast.adapters.drafts import all_or_nothing, draft_of
from knf_forecast.core.config import Config, check_bounds
from knf_forecast.core.model.staged import require_trainable
from knf_forecast.core.randomness import private_generator
from knf_forecast.fitting.trainer import quiet
from knf_forecast.persistence import files, formats, models
from knf_forecast.persistence.estimators import current_darts_state

# The constructor's arguments that decide the shapes and the meaning of the weights.
_NETWORK_ARGUMENTS = (
    "input_chunk_length",
    "output_chunk_length",
    "segment_length",
    "ensemble_size",
    "preset",
    "architecture",
)
# The settings that a model keeps when it loads another's weights.
_FREE_SETTINGS = ("non_negative", "point", "bounds")
# Attributes that describe this process, or name a module that is free to move.
_UNSAVED_ATTRIBUTES = ("_module_path", "_module_name", "_device", "_writes")


class SavingHooks(KNFBase):
    """The part of `KNFModel` that can save, load and export.

    darts saves a model as two files: the pickled estimator, and a Lightning checkpoint. The first
    holds the network too, and the digest of the second, so that it is never paired with another.
    """

    # Set by darts, which ships no types.
    load_ckpt_path: Any
    output_chunk_length: Any
    # Set only on an estimator that `save` writes, and until it has been paired with its checkpoint.
    _checkpoint_digest: str | None = None

    def export(self, path: str | Path) -> None:
        """Write the network as `path` (.json) and a .safetensors file, for either estimator."""
        if self._writes:
            notes = {
                "columns": self._columns,
                "static_categories": concealed(self._static_categories),
            }
            models.write_export(path, self._network(), notes)

    @classmethod
    def from_export(cls, path: str | Path, **kwargs: Any) -> Self:
        """Return a fitted model from the files that either estimator's `export` wrote.

        `kwargs` go to the constructor, which gets the lengths and the architecture from the export.
        An export holds no encoders, so a model that was fitted with `add_encoders` needs them again
        here.
        """
        network, notes = models.read_export(path)
        config = network.config
        model = cls(**config.arguments(kwargs), output_chunk_shift=config.shift, **kwargs)
        bounds = check_bounds(model.model_params["bounds"])
        network.config = replace(config, point=model.model_params["point"], bounds=bounds)
        precision = (kwargs.get("pl_trainer_kwargs") or {}).get("precision")
        if precision is not None:
            network.to(torch.float64 if str(precision).startswith("64") else torch.float32)

        # The rest is what darts records during a first fit.
        model._set_lengths(config)
        model.train_sample = blank_sample(config)
        model.pl_module_params["train_sample_shape"] = model.train_sample.sample_shapes()
        model.output_dim = config.layout.channels
        model._hold(network)
        model._setup_finetuning(model.model)
        model._columns = notes.get("columns", {})
        model._static_categories = notes.get("static_categories", ())
        model.encoders = model.initialize_encoders()
        model._update_covariates_use()
        model._fit_called = True
        return model

    def to_onnx(self, path: str | Path | None = None, **kwargs: Any) -> None:
        """Export one output chunk, for any batch size and inputs of the training series' dtype.

        `kwargs` go to `torch.onnx.export`. Beyond darts' inputs, the graph may need two more:

        - `time`, if the model learned from the calendar or from a long cycle. It is float64 (batch,
          lookback + shift + chunk): days since 1970 on the local clock, or the integer index.
        - `covariates_in_shift` (batch, shift, columns), for future covariates under a shift.
        """
        require_trainable(self._network(), "`to_onnx`")
        dtype = torch.from_numpy(self.train_sample.past_target).dtype
        export_onnx(self.model, dtype, Path(path or self._default_save_path() + ".onnx"), kwargs)

    def save(self, path: str | Path | None = None, clean: bool = False) -> None:
        """Write `path` and `path + ".ckpt"`. A failure leaves earlier files as they were.

        With `clean`, the training series and its id, the trainer's settings and the optimiser are
        left out.
        """
        if not self._writes:
            return
        path = Path(self._default_save_path() + ".pt" if path is None else path)
        saved = self._clean() if clean else draft_of(self)
        checkpoint = {}
        if path.name == INIT_MODEL_NAME:
            # The estimator that darts keeps beside a fit's checkpoints goes with any one of those.
            saved._checkpoint_digest = None
        elif self.model is None:
            saved._checkpoint_digest = "none"
        else:
            beside = path.with_name(f"{path.name}.ckpt")
            checkpoint[beside] = self._checkpoint_bytes(beside, clean)
            saved._checkpoint_digest = hashlib.sha256(checkpoint[beside]).hexdigest()
        pickled = io.BytesIO()
        torch.save(saved, pickled)
        # The estimator comes first, since it is whole even if the process is killed after it.
        files.write_together({path: pickled.getvalue(), **checkpoint})

    def _checkpoint_bytes(self, path: Path, clean: bool) -> bytes:
        """Return the Lightning checkpoint to write to `path`. darts makes it through a trainer."""
        trainer = self.trainer
        resumes = trainer is None and self.load_ckpt_path and os.path.exists(self.load_ckpt_path)
        if resumes and not clean:
            # The checkpoint that was loaded has the optimiser's state.
            files.check_archive(self.load_ckpt_path)
            return Path(self.load_ckpt_path).read_bytes()
        if trainer is None or trainer.lightning_module is not self.model:
            trainer = self._local_trainer()
            trainer.strategy.connect(self.model)
        with quiet():
            write = partial(trainer.save_checkpoint, weights_only=clean)
            return files.bytes_written_by(write, path)

    def _clean(self) -> Self:
        cleaned = super()._clean()
        cleaned._static_categories = concealed(self._static_categories)
        return cleaned

    def _setup_for_train(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Prepare a fit as darts does, and see that its checkpoints can be loaded.

        `load_from_checkpoint` needs the pickled estimator beside them. darts writes that only when
        a fit creates the network, and so not for a model that was exported or loaded.
        """
        self._checkpoint_digest = None
        prepared = super()._setup_for_train(*args, **kwargs)
        if self.model is not None and self.save_checkpoints:
            path = _estimator_path(self.work_dir, self.model_name)
            path.parent.mkdir(parents=True, exist_ok=True)
            self.save(path)
        return prepared

    @staticmethod
    @wraps(TorchForecastingModel.load)
    def load(path: str | Path, *args: Any, **kwargs: Any) -> TorchForecastingModel:
        _check_archives(path)
        return TorchForecastingModel.load(str(path), *args, **kwargs)

    @staticmethod
    @wraps(TorchForecastingModel.load_from_checkpoint)
    def load_from_checkpoint(
        model_name: str, work_dir: str | None = None, *args: Any, **kwargs: Any
    ) -> TorchForecastingModel:
        _check_archives(_estimator_path(work_dir or DEFAULT_DARTS_FOLDER, model_name))
        return TorchForecastingModel.load_from_checkpoint(model_name, work_dir, *args, **kwargs)

    def _load_from_checkpoint(self, file_path: str, trusted: bool = False, **kwargs: Any) -> Any:
        """Return the module in a checkpoint, with the weights frozen that this model freezes."""
        files.check_archive(file_path)
        if not self._is_paired_with(file_path):
            warnings.warn(
                f"{file_path} is not the checkpoint that was saved with this model; a save may "
                "have been cut short. It is not read, and the model keeps its own weights.",
                stacklevel=2,
            )
            return self.model
        with private_generator():
            load = KNFModule.load_from_checkpoint
            module = load_ckpt_safely(load, file_path, trusted=trusted, **kwargs)
        self._setup_finetuning(module)
        return module

    def _is_paired_with(self, checkpoint: str | Path) -> bool:
        """Return False if the estimator that was just read was saved with another checkpoint."""
        digest = self.__dict__.pop("_checkpoint_digest", None)
        return digest in (None, hashlib.sha256(Path(checkpoint).read_bytes()).hexdigest())

    @wraps(TorchForecastingModel.load_weights)
    def load_weights(self, path: str | Path, *args: Any, **kwargs: Any) -> None:
        super().load_weights(str(path), *args, **kwargs)

    @isolated
    @all_or_nothing
    @wraps(TorchForecastingModel.load_weights_from_checkpoint)
    def load_weights_from_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        given = by_name(super().load_weights_from_checkpoint, *args, **kwargs)
        run = given["work_dir"] or DEFAULT_DARTS_FOLDER, given["model_name"] or self.model_name
        name = given["file_name"] or _get_checkpoint_fname(*run, best=given["best"])
        # darts tells a fit's checkpoint from the file that `save` wrote by the start of its name.
        if name.startswith(("best-", "last-")):
            checkpoint, estimator = Path(_get_checkpoint_folder(*run), name), _estimator_path(*run)
        else:
            checkpoint, estimator = Path(name), Path(name.removesuffix(".ckpt"))
        _check_archives(checkpoint)
        if not given["skip_checks"]:
            _check_pair(estimator, checkpoint, given["trusted"])
        elif self.output_chunk_length is None:
            raise ValueError(
                "With `skip_checks=True`, the saved model's lengths are not read. Give this model "
                "its `input_chunk_length` and `output_chunk_length`, or leave `skip_checks` out."
            )
        super().load_weights_from_checkpoint(*args, **kwargs)
        # Weights of an earlier format replace the network that darts has just frozen.
        self._setup_finetuning(self.model)
        # A later `fit` or `save` must not go back to a checkpoint that was loaded before.
        self.load_ckpt_path = None

    @property
    def _ckpt_skipped_params(self) -> list[str]:
        """The arguments in which a model may differ from the one whose weights it loads."""
        return [*super()._ckpt_skipped_params, "training", "max_steps", *_FREE_SETTINGS]

    def _check_ckpt_parameters(self, tfm_save: Any) -> None:
        """Refuse the weights of another network, and take the saved model's columns and lengths.

        `tfm_save` is the saved estimator, which darts shows to no other hook and then discards.
        """
        saved = models.read_config(tfm_save._settings)
        own = models.read_config(self._settings)
        if _same_network(saved, own):
            # One model may state a length that the other left to its default, as exports do.
            for name in _NETWORK_ARGUMENTS:
                tfm_save.model_params[name] = self.model_params[name]
        super()._check_ckpt_parameters(tfm_save)
        self._columns = tfm_save._columns
        self._static_categories = tfm_save._static_categories
        self._set_lengths(saved)
        # The module that darts now builds for the weights must be of the saved network's kind.
        network = tfm_save.model and tfm_save.model.network
        self._settings = (network.saved_config() if network else tfm_save._settings) | {
            name: getattr(own, name) for name in _FREE_SETTINGS
        }

    def __getstate__(self) -> dict[str, Any]:
        """Return darts' state with the network added, so that a pickle or a copy can forecast."""
        state = super().__getstate__()
        for name in _UNSAVED_ATTRIBUTES:
            state.pop(name, None)
        if self.train_sample is not None:
            # darts keeps a window of the training data, but reads only its shapes and its dtype.
            shapes, dtype = self.train_sample.sample_shapes(), self.train_sample.past_target.dtype
            state["train_sample"] = _train_sample_from_shapes(shapes, dtype)
        if self.model is not None:
            state["network"] = models.to_state(self.model.network)
        return state | formats.version_stamp()

    def __setstate__(self, d: dict[str, Any]) -> None:
        """Restore a model from a state of any saved format."""
        state = current_darts_state(d)
        network = state.pop("network", None)
        super().__setstate__(state)
        if network is not None:
            self._hold(models.from_state(network))
            self._setup_finetuning(self.model)


def _estimator_path(work_dir: str, model_name: str) -> Path:
    """Return where darts keeps the pickled estimator that belongs to a fit's checkpoints."""
    return Path(_get_runs_folder(work_dir, model_name), INIT_MODEL_NAME)


def _check_archives(*paths: str | Path) -> None:
    """Refuse each of these files that is damaged. darts has its own errors for missing ones."""
    for path in paths:
        if os.path.exists(path):
            files.check_archive(path)


def _check_pair(estimator: Path, checkpoint: Path, trusted: bool) -> None:
    """Refuse a pickled estimator that is damaged, or that was saved with another checkpoint."""
    files.check_archive(estimator)
    saved = load_wrapper_safely(estimator, trusted=trusted, map_location="cpu")
    if isinstance(saved, SavingHooks) and not saved._is_paired_with(checkpoint):
        raise ValueError(
            f"{checkpoint} is not the checkpoint that was saved with {estimator}. Read the model "
            "with `load`, and save it again."
        )


def _same_network(one: Config, other: Config) -> bool:
    """Return whether two configurations agree in all that `_NETWORK_ARGUMENTS` decide."""
    names = ("lookback", "horizon", "segment", "members", "architecture")
    return all(getattr(one, name) == getattr(other, name) for name in names)
