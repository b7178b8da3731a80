"""A released import path of `compare`."""

from knf_forecast.evaluation.comparison import compare

__all__ = ["compare"]
