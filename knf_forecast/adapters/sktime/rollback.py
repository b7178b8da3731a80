"""Make a change to a forecaster happen whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy

from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.weights import restore, snapshot


@contextmanager
def rolled_back_on_error(
    forecaster: object, trained: KoopmanNetwork | None = None
) -> Iterator[None]:
    """Put the forecaster back as it was if anything stops the block, including Ctrl-C.

    The block may set and delete attributes, as sktime does when it resets before a fit.
    `trained` is a network whose weights and forcing the block may change in place.
    """
    attributes = dict(vars(forecaster))
    for name, value in attributes.items():
        # sktime changes its private records in place, such as that of the target's names.
        if name.startswith("_") and isinstance(value, dict | list):
            attributes[name] = copy(value)
    weights = {} if trained is None else snapshot(trained)
    forcing = None if trained is None else trained.forcing
    try:
        yield
    except BaseException:
        forecaster.__dict__ = attributes
        if trained is not None:
            trained.forcing = forcing
            restore(trained, weights)
            trained.zero_grad()
        raise
