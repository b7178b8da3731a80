"""The stages of a forecast, and the models that join them."""
