"""The arguments that both estimators share, checked, and what follows from them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from knf_forecast.core import config as limits
from knf_forecast.core.config import Config, check_choice, check_count, check_number, resolve
from knf_forecast.core.data.lookback import USUAL_LOOKBACK, pick_lookbacks
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.training.plan import default_batch_size, pays_to_tune
from knf_forecast.core.training.schedule import Schedule, make_schedule
from knf_forecast.fitting.holidays import check_calendar
from knf_forecast.fitting.start import starts_warm
from knf_forecast.fitting.trainer import check_trainer_options, concerns_training, sets_effort

# The arguments that only gradient steps, or their checkpoints, can honour. To give one of them is
# to ask for those steps, however little data there is.
_TRAINING_ARGUMENTS = (
    *("max_steps", "batch_size", "learning_rate", "resume_from", "enable_finetuning", "loss_fn"),
    *("optimizer_cls", "optimizer_kwargs", "lr_scheduler_cls", "torch_metrics"),
    *("save_checkpoints", "log_tensorboard", "dataloader_kwargs"),
)


@dataclass(frozen=True)
class TrainingOptions:
    """An estimator's training arguments, under their public names."""

    preset: str
    training: str
    input_chunk_length: int | None = None
    max_steps: int | None = None
    n_epochs: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    pl_trainer_kwargs: Mapping[str, Any] | None = None
    resume_from: str | None = None
    verbose: bool | None = None
    asks_for_steps: bool = False  # whether to train by gradient even on little data

    def __post_init__(self) -> None:
        check_choice("training", self.training, limits.TRAINING_MODES)
        for name in ("max_steps", "n_epochs", "batch_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1)
        if self.learning_rate is not None:
            check_number("learning_rate", self.learning_rate, 1e-12)
        check_trainer_options(self.pl_trainer_kwargs)
        self.counted_epochs()

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "TrainingOptions":
        """Pick the training arguments out of all of an estimator's."""
        options = cls(
            **{one.name: arguments[one.name] for one in fields(cls) if one.name in arguments}
        )
        # A torch metric overloads `==`, so the values are compared by identity.
        values = (arguments.get(name) for name in _TRAINING_ARGUMENTS)
        asks = any(value is not None and value is not False for value in values)
        return replace(options, asks_for_steps=asks or concerns_training(options.pl_trainer_kwargs))

    def counted_epochs(self, given: int | None = None, own_trainer: bool = False) -> int | None:
        """Return the user's number of epochs: -1 if unbounded, and None for the automatic effort.

        A number `given` to `fit` comes before Lightning's `max_epochs`, and that before `n_epochs`.
        """
        trainer_options = self.pl_trainer_kwargs or {}
        unbounded = -1 if own_trainer or sets_effort(trainer_options) else None
        candidates = given or None, trainer_options.get("max_epochs"), self.n_epochs, unbounded
        epochs = next((count for count in candidates if count is not None), None)
        if epochs is not None and self.max_steps is not None:
            raise ValueError("Give `max_steps` or a number of epochs or a trainer, not both.")
        return epochs

    def takes_steps(self, schedule: Schedule) -> bool:
        """Return whether a fit trains by gradient: if it is asked to, needs to, or gains by it."""
        if self.training == "none":
            return False
        config = schedule.windows.config
        is_asked = self.asks_for_steps or not schedule.automatic or schedule.holdout is not None
        # The members of an ensemble, like another loss, differ only by what they are taught.
        is_needed = config.members > 1 or config.architecture.loss != "l1"
        is_needed |= not starts_warm(config, self.training)
        return is_asked or is_needed or pays_to_tune(schedule.windows)

    def schedule(
        self,
        windows: Windows,
        trained: bool,
        epochs: int | None,
        seed: int,
        validation: Windows | None = None,
    ) -> Schedule:
        """Return the schedule of a fit on `windows`, for a model that is `trained` or is new.

        `epochs` is the result of `counted_epochs`.
        """
        warm = trained or starts_warm(windows.config, self.training)
        batch_size = self.batch_size
        if epochs is not None and batch_size is None:
            # A small set gets small batches, so that an epoch has many steps.
            batch_size = min(default_batch_size(windows.config), 32 + len(windows) // 50)
        automatic = epochs is None
        return make_schedule(windows, warm, automatic, seed, self.max_steps, batch_size, validation)


def config_of(
    arguments: Mapping[str, Any], panel: Panel | None = None, horizon: int | None = None
) -> Config:
    """Return the configuration that an estimator's arguments give, or raise an error.

    Chunk lengths that were left out are picked from `panel` and from the `horizon` that is to be
    forecast, always within the limits. Without a panel, the usual lookback stands in.
    """
    shared = {name: arguments[name] for name in limits.SHARED_ARGUMENTS if name in arguments}
    given_lookback = shared["input_chunk_length"]
    if given_lookback is None:
        shared["input_chunk_length"] = max(USUAL_LOOKBACK, _shortest_lookback(shared))
    config = resolve(**shared)
    check_calendar(config)
    if shared["output_chunk_length"] is None and horizon is not None:
        room = limits.MAX_LOOKBACK_BY_CHUNK // config.lookback - config.shift
        shared["output_chunk_length"] = min(horizon, limits.MAX_CHUNK, room)
    if panel is None:
        return resolve(**shared)
    if given_lookback is not None:
        return replace(resolve(**shared), layout=panel.layout)
    chunk = shared["output_chunk_length"] or 0
    room = limits.MAX_LOOKBACK_BY_CHUNK // ((chunk or config.horizon) + config.shift)
    picked = pick_lookbacks(panel, chunk, starts_warm(config, arguments["training"]))
    lookback, memory = (max(min(length, room), _shortest_lookback(shared)) for length in picked)
    # The other lengths that were left out follow the memory.
    shared["input_chunk_length"] = memory
    return replace(resolve(**shared), lookback=lookback, layout=panel.layout)


def _shortest_lookback(shared: Mapping[str, Any]) -> int:
    """Return the lookback that holds two segments of the length given, if one was."""
    segment = shared["segment_length"]
    return (
        0 if segment is None else 2 * check_count("segment_length", segment, 1, limits.MAX_SEGMENT)
    )
