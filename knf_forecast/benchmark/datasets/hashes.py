"""Hash data in a form that depends neither on gzip nor on the versions of libraries."""

import hashlib

import pandas as pd


def canonical_csv(table: pd.DataFrame) -> bytes:
    """Write a table as CSV in the one form that is hashed.

    Numbers have ten significant digits, which hides differences in the last bits of a sum or a
    mean. Times are in ISO format, with no time of day if every one is at midnight.
    """
    columns = {}
    for name, values in table.items():
        if pd.api.types.is_datetime64_any_dtype(values):
            whole_days = (values == values.dt.normalize()).all()
            values = values.dt.strftime("%Y-%m-%d" if whole_days else "%Y-%m-%d %H:%M:%S")
        elif pd.api.types.is_float_dtype(values):
            # Adding zero turns -0.0 into 0.0.
            values = values + 0.0
        columns[name] = values
    text = pd.DataFrame(columns).to_csv(index=False, float_format="%.10g", lineterminator="\n")
    return text.encode()


def check_hash(content: bytes, expected: str, description: str) -> None:
    """Raise a `ValueError` that starts with `description`, unless the SHA-256 is `expected`."""
    actual = hashlib.sha256(content).hexdigest()
    if actual != expected:
        raise ValueError(f"{description} has the SHA-256 {actual}; the manifest has {expected}.")
