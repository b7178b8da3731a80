"""Make a change to a forecaster happen whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy


@contextmanager
def rolled_back_on_error(forecaster: object) -> Iterator[None]:
    """Put the forecaster back as it was if anything stops the block, including Ctrl-C.

    The block may set and delete attributes, as sktime does when it resets before a fit.
    """
    attributes = dict(vars(forecaster))
    for name, value in attributes.items():
        # sktime changes its private records in place, such as that of the target's names.
        if name.startswith("_") and isinstance(value, dict | list):
            attributes[name] = copy(value)
    try:
        yield
    except BaseException:
        forecaster.__dict__ = attributes
        raise
