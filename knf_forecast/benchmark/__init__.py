"""Reproduce the figures in the documentation with `python -m knf_forecast.benchmark NAME`."""
