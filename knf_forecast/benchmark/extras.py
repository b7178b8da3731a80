"""Import the packages that only some benchmarks need."""

from importlib import import_module
from types import ModuleType


def import_extra(module: str, extra: str, needed_for: str) -> ModuleType:
    """Import `module`, or raise an `ImportError` that names the extra which installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{needed_for} needs the `{extra}` extra: pip install 'knf_forecast[{extra}]' "
            f"({error})."
        ) from error
