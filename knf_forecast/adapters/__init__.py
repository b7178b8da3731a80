"""What converts between the core and darts, sktime and pandas."""

from knf_forecast import format1

format1.register_modules()
