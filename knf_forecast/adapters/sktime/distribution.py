"""The predictive distribution as a skpro object, for `predict_proba`."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import norm
from skpro.distributions.base import BaseDistribution
from torch import Tensor

from knf_forecast.core.model import distribution
from knf_forecast.core.model.paths import correlated


class ForecastDistribution(BaseDistribution):
    """Each step's distribution, whose samples are paths.

    `law` is (index, columns, values), as `inference.law` gives it.
    """

    _tags = {  # noqa: RUF012
        "capabilities:exact": ["mean", "var", "pdf", "log_pdf", "cdf", "ppf"],
        "capabilities:approx": ["energy", "pdfnorm"],
        "distr:measuretype": "mixed",
        "distr:paramtype": "nonparametric",
        "broadcast_init": "off",
    }

    def __init__(self, law: np.ndarray, index: Any = None, columns: Any = None) -> None:
        self.law = law
        super().__init__(index=index, columns=columns)

    @property
    def _knots(self) -> Tensor:
        return torch.tensor(self.law[..., :-2])

    def _subset_params(self, rowidx: Any, colidx: Any, coerce_scalar: bool = False) -> Any:
        rows, columns = (slice(None) if part is None else part for part in (rowidx, colidx))
        if coerce_scalar:
            return {"law": self.law[rows, columns].reshape(-1)}
        return {"law": self.law[rows][:, columns]}

    def _mean(self) -> np.ndarray:
        return distribution.moments(self._knots)[0].numpy()

    def _var(self) -> np.ndarray:
        return distribution.moments(self._knots)[1].numpy()

    def _ppf(self, p: np.ndarray) -> np.ndarray:
        return distribution.quantile(self._knots, torch.tensor(norm.ppf(p))).numpy()

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return norm.cdf(self._score_and_slope(x)[0])

    def _log_pdf(self, x: np.ndarray) -> np.ndarray:
        score, slope = self._score_and_slope(x)
        return norm.logpdf(score) - np.log(np.where(slope > 0, slope, 1))

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self._log_pdf(x))

    def _score_and_slope(self, x: np.ndarray) -> list[np.ndarray]:
        found = distribution.score_and_slope(self._knots, torch.tensor(np.asarray(x, float)))
        return [part.numpy() for part in found]

    def _sample(self, n_samples: int | None = None) -> Any:
        if self.ndim == 0:
            return super()._sample(n_samples)
        # From numpy's own generator, as skpro's distributions draw.
        noise = np.random.standard_normal((2, 1, *self.shape, n_samples or 1))  # noqa: NPY002
        shares, clock = torch.tensor(self.law[None, ..., -2:]).unbind(-1)
        scores = correlated(torch.from_numpy(noise), shares, clock)[0].movedim(-1, 0)
        each = distribution.quantile(self._knots, scores).numpy()
        frames = [pd.DataFrame(one, self.index, self.columns) for one in each]
        return frames[0] if n_samples is None else pd.concat(frames, keys=range(n_samples))
