"""The autocovariances from which a baseline is put together: one of noise, and one for each season.

All are functions of the lag, in steps, and in units of the noise's variance.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import fft
from statsmodels.tsa.stattools import levinson_durbin_pacf, pacf_burg

# A random walk is taken as an autoregression with this coefficient, which makes it stationary.
_WALK = 0.998
# A season that drifts forgets its shape over this many cycles.
_DRIFT_CYCLES = 50
# The higher this is, the more harmonics a smooth wave has.
_WAVE_SHARPNESS = 0.5
_HIGHEST_ORDER = 24
_ROWS_PER_ORDER = 5


@dataclass(frozen=True)
class Noise:
    """White noise, plus an autoregression, plus a smooth curve, around a line or a constant."""

    white: float = 1.0  # a variance
    innovation: float = 0.0  # the variance of the autoregression's innovations
    coefficients: tuple[float, ...] = (_WALK,)
    smooth: float = 0.0  # the variance of the curve, which has a Matérn 3/2 covariance
    smooth_length: float = 100.0
    has_slope: bool = True
    log_prior: float = field(default=-1.0, compare=False)

    def autocovariance(self, lags: np.ndarray) -> np.ndarray:
        """Return the autocovariance at `lags`, which count up from zero."""
        distance = np.sqrt(3) * lags / self.smooth_length
        curve = self.smooth * (1 + distance) * np.exp(-distance)
        autoregression = self.innovation * _autoregression_covariance(self.coefficients, lags)
        return self.white * (lags == 0) + autoregression + curve


@dataclass(frozen=True)
class Season:
    """A cycle: a smooth wave, plus a value of its own at each phase."""

    variance: float = 0.0  # of each phase's own value
    smooth: float = 0.0  # the variance of the wave
    drift: float = 0.0  # the variance of each phase's change from one cycle to the next

    def autocovariance(self, lags: np.ndarray, period: int) -> np.ndarray:
        """Return the autocovariance at `lags`."""
        drifting = self.drift * _DRIFT_CYCLES / 2 * np.exp(-lags / (period * _DRIFT_CYCLES))
        wave = self.smooth * np.exp(_WAVE_SHARPNESS * (np.cos(2 * np.pi * lags / period) - 1))
        return wave + (self.variance + drifting) * (lags % period == 0)


NOISY_WALK = Noise(innovation=0.5)
WANDERING = (
    *(Noise(0.0, 1.0, (coefficient,)) for coefficient in (0.75, 0.9)),
    Noise(0.0, 1.0, log_prior=0.0),
    Noise(innovation=0.01),
    Noise(innovation=0.08),
    NOISY_WALK,
    *(Noise(smooth=variance) for variance in (20.0, 1000.0)),
    Noise(smooth=300.0, smooth_length=15.0),
)
NOISES = (
    Noise(has_slope=False, log_prior=0.0),
    Noise(log_prior=0.0),
    Noise(0.0, 1.0, (0.3,), has_slope=False),
    *(Noise(0.0, 1.0, (coefficient,)) for coefficient in (-0.5, 0.3, 0.55)),
    *WANDERING,
)
NO_SEASON = Season()
STRONG_SEASON = Season(300.0)
SEASONS = (
    NO_SEASON,
    Season(0.1, smooth=100.0),
    Season(1.0),
    Season(15.0),
    STRONG_SEASON,
    Season(30.0, drift=0.1),
    Season(1000.0, drift=1.0),
)


def fitted_autoregression(residuals: np.ndarray, steps: np.ndarray) -> Noise | None:
    """Return the autoregression that Burg's method fits to `residuals`, if `NOISES` lacks it.

    The Bayesian information criterion picks the order, and its penalty is the result's prior. This
    covers what a short list cannot, such as an oscillation whose period is no whole number.
    """
    count = len(residuals)
    filled = np.interp(np.arange(steps[0], steps[-1] + 1), steps, residuals)[-2 * count :]
    partial = pacf_burg(filled, min(count // _ROWS_PER_ORDER, _HIGHEST_ORDER))[0]
    penalties = np.arange(1, len(partial)) * np.log(count) / 2
    log_likelihoods = -count / 2 * np.log1p(-(partial[1:] ** 2)).cumsum()
    order = int((log_likelihoods - penalties).argmax()) + 1
    if order == 1:
        return None
    coefficients = levinson_durbin_pacf(partial, order)[0] * _WALK ** np.arange(1, order + 1)
    return Noise(0.0, 1.0, tuple(coefficients), log_prior=-penalties[order - 1])


def _autoregression_covariance(coefficients: tuple[float, ...], lags: np.ndarray) -> np.ndarray:
    """Return the autocovariance of an autoregression whose innovations have a variance of one."""
    if len(coefficients) == 1:
        return coefficients[0] ** lags / (1 - coefficients[0] ** 2)
    length = fft.next_fast_len(2 * len(lags) + int(8 / (1 - _WALK)), real=True)
    spectrum = abs(fft.rfft(np.r_[1, np.negative(coefficients)], length)) ** -2
    return fft.irfft(spectrum, length)[lags]
