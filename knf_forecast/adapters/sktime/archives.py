"""sktime's .zip files, written in memory and read without running the code that they name.

Such a file holds two pickles. `_obj` is the forecaster. `sktime.base.load` unpickles `_metadata`,
and calls `load_from_path` on the result.
"""

import io
import pickle
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile
from zoneinfo import ZoneInfo

from knf_forecast.persistence import files, format1_pickles

# What a forecaster holds beyond the data types that darts' safe loader knows: horizons, times,
# time zones, ids and paths. None of these runs other code, or writes anything, when it is built.
_ALLOWED = {
    "knf_forecast.KNFForecaster",
    *format1_pickles.SKTIME_CLASSES,
    "sktime.forecasting.base._fh.ForecastingHorizon",
    "sktime.datatypes._dtypekind.DtypeKind",
    "numpy._core.numeric._frombuffer",
    "numpy.busdaycalendar",
    "pandas.Period",
    "pandas._libs.tslibs.period.Period",
    "datetime.time",
    "datetime.timezone",
    "dateutil.relativedelta.relativedelta",
    "dateutil.tz.tz.tzoffset",
    "dateutil.tz.tz.tzutc",
    "pytz._p",
    "pytz._UTC",
    "zoneinfo.ZoneInfo",
    "decimal.Decimal",
    "uuid.UUID",
    "pathlib.PosixPath",
    "pathlib.WindowsPath",
}


def write_archive(path: Path, pickled: bytes, load_from_path: Callable[..., Any]) -> None:
    """Write a pickled forecaster to `path`, for `load_from_path` and for `sktime.base.load`."""
    # sktime's loader has trusted the file by the time that it calls ours, and cannot say so.
    loader = SimpleNamespace(load_from_path=partial(load_from_path, trusted=True))
    contents = io.BytesIO()
    with ZipFile(contents, "w", ZIP_DEFLATED) as archive:
        archive.writestr("_metadata", pickle.dumps(loader))
        archive.writestr("_obj", pickled)
    files.write_together({path: contents.getvalue()})


def read_archive(path: Path, trusted: bool) -> Any:
    """Return the forecaster in `path`. Unless `trusted`, it may name only classes of plain data."""
    files.check_archive(path)
    with ZipFile(path) as archive:
        pickled = archive.read("_obj")
    if trusted:
        return pickle.loads(pickled)
    # Imported here, so that sktime's users do not otherwise wait for darts.
    from darts.utils.serialization.base import RestrictedUnpickler, UnpicklingError

    class Unpickler(RestrictedUnpickler):
        def find_class(self, module: str, name: str) -> Any:
            if (module, name) == ("builtins", "getattr"):
                return _time_zone_constructor
            if f"{module}.{name}" in _ALLOWED:
                return pickle.Unpickler.find_class(self, module, name)
            return super().find_class(module, name)

    try:
        return Unpickler(io.BytesIO(pickled)).load()
    except (UnpicklingError, pickle.UnpicklingError) as error:
        raise pickle.UnpicklingError(
            f"{path} holds more than plain data, such as a callback or a function, and loading it "
            "could run any code. If you trust the file, read it with "
            "`KNFForecaster.load_from_path(path, trusted=True)`."
        ) from error


def _time_zone_constructor(owner: Any, name: str) -> Any:
    """Stand in for `getattr`, by which a time zone is pickled, and which could reach any code."""
    if owner is not ZoneInfo or name != "_unpickle":
        raise pickle.UnpicklingError(f"The file asks for the attribute {name!r}.")
    return getattr(ZoneInfo, name)
