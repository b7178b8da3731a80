"""The released path of the pretraining command, whose code is in `knf_forecast.pretraining`."""
