"""Explanations of a model's forecasts, and diagnostics of how forecastable a series is."""
