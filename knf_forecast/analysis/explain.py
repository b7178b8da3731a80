"""The estimators' `spectrum` and `shift_score` methods, written once for both frameworks."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

# A remainder of this share of the forecast gets a warning.
_LARGE_REMAINDER = 0.5


def explain_spectrum(subject, component, feedback):
    raise NotImplementedError


def explain_shift(subjects):
    raise NotImplementedError


def _channel_of(columns: Sequence[Any], component: Any) -> int:
    """Return the position of a component that is given by name or by position; None is 0."""
    if component is None:
        return 0
    if component in columns:
        return list(columns).index(component)
    if isinstance(component, Integral) and 0 <= int(component) < len(columns):
        return int(component)
    raise ValueError(
        f"`component` must be one of {list(columns)} or its position; got {component!r}."
    )
