"""The two estimators, which convert between the core and darts or sktime."""

from knf_forecast.persistence import format1_pickles

format1_pickles.register_modules()
