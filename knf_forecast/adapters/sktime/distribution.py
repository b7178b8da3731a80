"""The predictive distribution as a skpro object, for `predict_proba`."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import norm
from skpro.distributions.base import BaseDistribution
from torch import Tensor

from knf_forecast.core.model import distribution
from knf_forecast.core.model.inference import check_samples
from knf_forecast.core.model.paths import correlated_scores, with_shared_noise

# Rows whose clocks are this far apart are uncorrelated. No forecast's own clock runs as far.
_UNCORRELATED_DISTANCE = 1e7


class ForecastDistribution(BaseDistribution):
    """The distribution of each forecast value, joined by a Gaussian copula so samples are paths.

    Parameters
    ----------
    parameters : array (rows, columns, values)
        For each value, the knots of its quantile function and then two numbers for the copula: the
        share s of its variance that persists, and its clock t. The normal scores of two rows of one
        path have the correlation sqrt(s1 s2) exp(-|t1 - t2|).
    levels : tuple
        The probabilities of the knots.
    paths : array (rows,)
        The number of the path that each row belongs to.
    positions : array (rows,)
        Each row's position in the whole forecast, in which a path's rows are in time order. By
        these, rows keep their joint distribution when they are picked out or reordered.
    loadings : array (series, columns, draws)
        The weights on draws that all values of one time share, which correlate columns and series.
    series : array (rows,)
        The number of each row's series.
    ceiling : float, optional
        The upper bound of every value.
    """

    _tags = {  # noqa: RUF012
        "capabilities:exact": ["mean", "var", "pdf", "log_pdf", "cdf", "ppf"],
        "capabilities:approx": ["energy", "pdfnorm"],
        "distr:measuretype": "mixed",
        "distr:paramtype": "nonparametric",
        "broadcast_init": "off",
    }

    def __init__(
        self,
        parameters: np.ndarray,
        levels: tuple[float, ...],
        paths: np.ndarray,
        positions: np.ndarray,
        loadings: np.ndarray,
        series: np.ndarray,
        index: Any = None,
        columns: Any = None,
        ceiling: float | None = None,
    ) -> None:
        self.parameters = parameters
        self.levels = levels
        self.paths = paths
        self.positions = positions
        self.loadings = loadings
        self.series = series
        self.ceiling = ceiling
        super().__init__(index=index, columns=columns)

    @property
    def _knots(self) -> Tensor:
        """The knots of each value's quantile function. They are NaN where there is no forecast."""
        return torch.tensor(self.parameters[..., :-2])

    def _subset_params(self, rowidx: Any, colidx: Any, coerce_scalar: bool = False) -> Any:
        """Return the constructor's arguments for some rows and columns, or for a single value."""
        rows = slice(None) if rowidx is None else rowidx
        columns = slice(None) if colidx is None else colidx
        if coerce_scalar:
            parameters = self.parameters[rows, columns].reshape(-1)
        else:
            parameters = self.parameters[rows][:, columns]
        return {
            "parameters": parameters,
            "levels": self.levels,
            "paths": self.paths[rows],
            "positions": self.positions[rows],
            "loadings": self.loadings[:, columns],
            "series": self.series[rows],
            "ceiling": self.ceiling,
        }

    def _mean(self) -> np.ndarray:
        return distribution.moments(self._knots, self.levels, self.ceiling)[0].numpy()

    def _var(self) -> np.ndarray:
        return distribution.moments(self._knots, self.levels, self.ceiling)[1].numpy()

    def _ppf(self, p: np.ndarray) -> np.ndarray:
        return distribution.quantile(
            self._knots, self.levels, torch.tensor(norm.ppf(p)), self.ceiling
        ).numpy()

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return norm.cdf(self._score_and_slope(x)[0])

    def _log_pdf(self, x: np.ndarray) -> np.ndarray:
        score, slope = self._score_and_slope(x)
        return norm.logpdf(score) - np.log(np.where(slope > 0, slope, 1))

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self._log_pdf(x))

    def _score_and_slope(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the normal score of `x`, and how fast values rise with the score there."""
        values = torch.tensor(np.asarray(x, float))
        score, slope = distribution.score_and_slope(self._knots, self.levels, values, self.ceiling)
        has_no_forecast = np.isnan(self.parameters[..., 0])
        return np.where(has_no_forecast, np.nan, score.numpy()), slope.numpy()

    def _sample(self, n_samples: int | None = None) -> Any:
        check_samples(n_samples or 1, self.parameters[..., 0].size, forecasts=1)
        if self.ndim == 0:
            return super()._sample(n_samples)
        scores = self._draw_scores(n_samples or 1)
        draws = distribution.quantile(self._knots, self.levels, scores, self.ceiling).numpy()
        frames = [pd.DataFrame(draw, self.index, self.columns) for draw in draws]
        return frames[0] if n_samples is None else pd.concat(frames, keys=range(n_samples))

    def _draw_scores(self, count: int) -> Tensor:
        """Return normal scores (count, rows, columns) that are drawn from the copula."""
        # The scores are a Markov chain, so they are drawn in the order of the whole forecast.
        _, in_order, back = np.unique(self.positions, return_index=True, return_inverse=True)
        # A row without a forecast must not pass its NaN along the chain.
        copula = np.nan_to_num(self.parameters[in_order, :, -2:]).astype(float)
        shares, clock = torch.from_numpy(copula).unbind(-1)
        # Shifting the clock of every other path breaks the chain wherever the path changes.
        path_ranks = np.unique(self.paths[in_order], return_inverse=True)[1]
        clock = clock + torch.from_numpy(path_ranks % 2 * _UNCORRELATED_DISTANCE)[:, None]
        # skpro's own distributions draw from numpy's global generator too.
        draw = np.random.standard_normal
        noise = torch.from_numpy(draw((2, 1, *clock.shape, count)))
        series, times = self.series[in_order], self.index.get_level_values(-1)[in_order]
        for rows in pd.RangeIndex(len(times)).groupby(times).values():
            at, loadings = torch.tensor(rows), torch.tensor(self.loadings[series[rows]]).double()
            shared = torch.from_numpy(draw((2, loadings.shape[2], count)))
            noise[:, 0, at] = with_shared_noise(noise[:, 0, at], loadings, shared)
        scores = correlated_scores(noise, shares[None], clock[None])[0]
        return scores[torch.from_numpy(back)].movedim(-1, 0)
