"""The parts of the model that regression fits: the forcing and the fitted operators."""
