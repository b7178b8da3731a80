"""The predictive distribution as a skpro object, for `predict_proba`."""

from typing import Any

import numpy as np
from scipy.stats import norm
from skpro.distributions.base import BaseDistribution

from knf_forecast.core.model import distribution


class ForecastDistribution(BaseDistribution):
    """The distribution that `knots` (index, columns, knots) describes."""

    _tags = {  # noqa: RUF012
        "capabilities:exact": ["mean", "var", "pdf", "log_pdf", "cdf", "ppf"],
        "capabilities:approx": ["energy", "pdfnorm"],
        "distr:measuretype": "mixed",
        "distr:paramtype": "nonparametric",
        "broadcast_init": "off",
    }

    def __init__(self, knots: np.ndarray, index: Any = None, columns: Any = None) -> None:
        self.knots = knots
        super().__init__(index=index, columns=columns)

    def _subset_params(self, rowidx: Any, colidx: Any, coerce_scalar: bool = False) -> Any:
        rows, columns = (slice(None) if part is None else part for part in (rowidx, colidx))
        if coerce_scalar:
            return {"knots": self.knots[rows, columns].reshape(-1)}
        return {"knots": self.knots[rows][:, columns]}

    def _mean(self) -> np.ndarray:
        return distribution.moments(self.knots)[0]

    def _var(self) -> np.ndarray:
        return distribution.moments(self.knots)[1]

    def _ppf(self, p: np.ndarray) -> np.ndarray:
        return distribution.quantile(self.knots, p)

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return norm.cdf(distribution.score_and_slope(self.knots, x)[0])

    def _log_pdf(self, x: np.ndarray) -> np.ndarray:
        score, slope = distribution.score_and_slope(self.knots, x)
        return norm.logpdf(score) - np.log(np.where(slope > 0, slope, 1))

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self._log_pdf(x))
