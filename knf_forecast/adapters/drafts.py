"""Change an estimator whole or not at all, by working on a copy and adopting it at the end.

A fitted network and a history never change, so the copy shares them and costs next to nothing.
"""

from collections.abc import Callable
from copy import copy
from functools import wraps
from typing import Any, TypeVar

_Estimator = TypeVar("_Estimator")


def draft_of(estimator: _Estimator) -> _Estimator:
    """Return a shallow copy. `copy.copy` would go through pickling, and rebuild the network."""
    draft = object.__new__(type(estimator))
    for name, value in vars(estimator).items():
        # The frameworks change their private records in place, such as that of the target's names.
        is_record = name.startswith("_") and isinstance(value, dict | list)
        vars(draft)[name] = copy(value) if is_record else value
    return draft


def all_or_nothing(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method so that the estimator stays as it was if anything stops it, Ctrl-C included."""

    @wraps(method)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        draft = draft_of(self)
        result = method(draft, *args, **kwargs)
        self.__dict__ = vars(draft)
        return self if result is draft else result

    return call
