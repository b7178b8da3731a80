"""How the errors of successive steps are correlated, so that samples are whole paths.

This is a Gaussian copula. The normal score of step h is sqrt(1 - s_h) e_h + sqrt(s_h) u_h. The e
are independent, and u at two steps has the correlation exp(-|t_h - t_k|). So s is the share of the
error that lasts, and t is a distance over which it fades. With logit s_h = a + b log h and
t_h = c log h + d h, this covers noise around an uncertain level, a random walk, and mean reversion.
"""

import torch
from torch import Tensor, nn

# The four outputs of a head that has not been fitted. They are a, b, logit c and a logarithm of d.
_INITIAL_OUTPUTS = (-1.0, 1.0, 0.0, -1.0)


class ErrorAutocorrelation(nn.Module):
    """Predicts a, b, c and d for each window. Pretraining fits this, and a fit only shifts a."""

    weight: Tensor
    bias: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("weight", torch.zeros(features, len(_INITIAL_OUTPUTS)))
        self.register_buffer("bias", torch.tensor(_INITIAL_OUTPUTS))

    def forward(self, features: Tensor) -> Tensor:
        """Map (rows, features) to (rows, 4), without passing gradients back to the features."""
        return torch.addmm(self.bias, features.detach(), self.weight)
