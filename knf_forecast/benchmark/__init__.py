"""Reproduce the published figures: `python -m knf_forecast.benchmark NAME`."""
