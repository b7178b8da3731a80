import numpy as np
import torch

from knf_forecast.core.data.scaling import normalise
from knf_forecast.core.model.levels import level_features


def test_the_anchors_are_weighted_means_and_the_floor_times_its_share():
    values = np.array([0.0, 3, 0, 1, 5, 0, 2, 4])
    zero = torch.zeros(1, 1)
    window = normalise(torch.tensor(values[None]), "robust", torch.float64)
    features = level_features(window, zero, zero)
    scaled = (values - 4) / values.std()
    means = [np.average(scaled, weights=np.arange(1.0, 9) ** power) for power in (0, 3, 12)]
    np.testing.assert_allclose(features.anchors[0], [*means, scaled[0] * 3 / 8])
    np.testing.assert_allclose(features.floor[0], scaled[0])
