"""The released import path of `knf_forecast.pretraining`."""
