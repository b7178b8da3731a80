"""The arguments that both estimators share, checked, and what follows from them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from knf_forecast.core import config as limits
from knf_forecast.core.config import Config, check_choice, check_count, check_number, resolve
from knf_forecast.core.data.lookback import USUAL_LOOKBACK, pick_lookback
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.training.plan import epoch_batch_size
from knf_forecast.core.training.schedule import Schedule, make_schedule
from knf_forecast.fitting.holidays import check_calendar
from knf_forecast.fitting.start import starts_warm
from knf_forecast.fitting.trainer import check_trainer_options, sets_effort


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
        return cls(
            **{one.name: arguments[one.name] for one in fields(cls) if one.name in arguments}
        )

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

    def schedule(
        self, windows: Windows, trained: bool, epochs: int | None, validation: Windows | None = None
    ) -> Schedule:
        """Return the schedule of a fit on `windows`, for a network that is `trained` or is new.

        `epochs` is the result of `counted_epochs`.
        """
        warm = trained or starts_warm(windows.config, self.training)
        batch_size = self.batch_size
        if epochs is not None and batch_size is None:
            batch_size = epoch_batch_size(windows.config.layout.channels, len(windows))
        return make_schedule(windows, warm, epochs is None, self.max_steps, batch_size, validation)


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
    if given_lookback is None:
        chunk = shared["output_chunk_length"] or 0
        picked = pick_lookback(panel, chunk, starts_warm(config, arguments["training"]))
        room = limits.MAX_LOOKBACK_BY_CHUNK // ((chunk or config.horizon) + config.shift)
        shared["input_chunk_length"] = max(min(picked, room), _shortest_lookback(shared))
    return replace(resolve(**shared), layout=panel.layout)


def _shortest_lookback(shared: Mapping[str, Any]) -> int:
    """Return the lookback that holds two segments of the length given, if one was."""
    segment = shared["segment_length"]
    return (
        0 if segment is None else 2 * check_count("segment_length", segment, 1, limits.MAX_SEGMENT)
    )
