"""Search for the settings of the global operators that are fitted to the whole history.

Three kinds are tried: linear ones that advance each channel alone, a linear one across channels and
past covariates, and nonlinear ones. Settings are tuned by coordinate descent on the caller's score.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from knf_forecast.core.config import Config
from knf_forecast.core.model.fitted_operator import FittedOperator
from knf_forecast.core.regression.operator_fit import (
    MAX_COMPONENTS,
    OperatorRegression,
    OperatorSettings,
)

# The error of an operator on held-out windows; lower is better.
Score = Callable[[FittedOperator], float]

_RIDGES = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
# Fewer rows than this tell nothing of a channel's own dynamics that pretraining has not taught.
_MIN_ROWS_FOR_OWN_DYNAMICS = 200
# An operator of one channel reads at most this many steps.
_MAX_LAGS = 512
# The state of a joint or a nonlinear operator has at most this many entries.
_MAX_STATE = 256
_NONLINEAR_LAGS = (1, 2, 4, 8, 16, 32)
_BANDWIDTHS = (0.35, 0.7, 1.4, 2.8, 5.6)
# The nonlinear search starts with a probe at these settings.
_PROBE_LAGS = (2, 8)
_PROBE_BANDWIDTH = 0.7
_PROBE_RIDGE = 1e-4
# Errors are far from smooth in the lags, so up to this many windows a one-step probe tries all.
_MAX_WINDOWS_FOR_ALL_LAGS = 2500
# A probe is tuned, in this many passes, only if its error is under this share of the best so far.
_TUNING_PASSES = 2
_PROMISING_SHARE = 0.95


class _Units(NamedTuple):
    """The two fields of `OperatorSettings` that say in which units the state is measured."""

    absolute: bool
    compressed: bool


_RELATIVE = _Units(absolute=False, compressed=False)
_ABSOLUTE = _Units(absolute=True, compressed=False)
_COMPRESSED = _Units(absolute=True, compressed=True)


def wants_operators(config: Config) -> bool:
    """Return whether there is anything to search; the paper preset needs past covariates."""
    return _learns_dynamics(config) or config.layout.past > 0


def search_operators(
    problem: OperatorRegression, score: Score, rival: float
) -> list[OperatorSettings]:
    """Return the best settings of each kind, best first. `rival` is the network's own score."""
    config = problem.config
    layout = config.layout
    tuner = _Tuner(problem, score)
    enough_rows = len(problem.transitions) * layout.channels >= _MIN_ROWS_FOR_OWN_DYNAMICS
    own_dynamics = _learns_dynamics(config) and enough_rows
    across_channels = config.architecture.cross_channel and layout.channels > 1
    joint = (across_channels and _learns_dynamics(config)) or layout.past > 0

    found = []
    if own_dynamics:
        found += _search_single_channel(problem, tuner)
    if joint:
        found += _search_joint(problem, tuner)
    # A nonlinear map holds in the data's own units, which the series must therefore share.
    if own_dynamics and problem.same_scale and problem.functions - {"x"}:
        best_score = min([rival, *map(tuner.score, found)])
        found += _search_nonlinear(problem, tuner, joint, best_score)

    usable = [settings for settings in found if tuner.score(settings) < math.inf]
    return sorted(usable, key=tuner.score)


class _Tuner:
    """Scores settings, each only once, and improves them by coordinate descent."""

    def __init__(self, problem: OperatorRegression, score: Score) -> None:
        self._problem = problem
        self._score_operator = score
        self._scores: dict[OperatorSettings, float] = {}

    def score(self, settings: OperatorSettings) -> float:
        """Return the score of these settings; infinity if they cannot be fitted or scored."""
        if settings not in self._scores:
            operator = self._problem.fit(settings)
            value = math.inf if operator is None else self._score_operator(operator)
            self._scores[settings] = math.inf if math.isnan(value) else value
        return self._scores[settings]

    def tune(
        self, settings: OperatorSettings, name: str, grid: tuple[Any, ...]
    ) -> OperatorSettings:
        """Step the setting `name` up its `grid` for as long as that helps, and then down."""
        for direction in (1, -1):
            index = grid.index(getattr(settings, name)) + direction
            while 0 <= index < len(grid):
                neighbour = replace(settings, **{name: grid[index]})
                if self.score(neighbour) >= self.score(settings):
                    break
                settings = neighbour
                index += direction
        return settings

    def best(self, candidates: Iterable[OperatorSettings]) -> OperatorSettings:
        """Tune the ridge of each candidate, and return the best of them."""
        return min((self.tune(one, "ridge", _RIDGES) for one in candidates), key=self.score)


def _search_single_channel(problem: OperatorRegression, tuner: _Tuner) -> list[OperatorSettings]:
    """Return the best operator of one channel in relative units, and the best in absolute ones."""
    lags = _lags_allowed(problem.config)
    candidates = [
        OperatorSettings(False, absolute, lags, problem.config.steps_ahead, compressed=compressed)
        for absolute, compressed in _possible_units(problem)
    ]
    relative = [settings for settings in candidates if not settings.absolute]
    absolute = [settings for settings in candidates if settings.absolute]
    return [tuner.best(kind) for kind in (relative, absolute) if kind]


def _search_joint(problem: OperatorRegression, tuner: _Tuner) -> list[OperatorSettings]:
    """Return the best linear operator across all columns, which reads one or two horizons."""
    steps_ahead = problem.config.steps_ahead
    max_lags = _max_lags(problem.config, joint=True)
    lag_counts = {min(lags, max_lags) for lags in (max(steps_ahead, 4), max(2 * steps_ahead, 16))}
    candidates = [
        OperatorSettings(joint=True, absolute=units.absolute, lags=lags, stride=steps_ahead)
        for units in _possible_units(problem)
        if not units.compressed
        for lags in lag_counts
    ]
    return [tuner.best(candidates)]


def _search_nonlinear(
    problem: OperatorRegression, tuner: _Tuner, joint: bool, best_score: float
) -> list[OperatorSettings]:
    """Return the best nonlinear operator of one step, and the best of the whole output chunk."""
    lag_grid = tuple(lags for lags in _NONLINEAR_LAGS if lags <= _max_lags(problem.config, joint))
    found = []
    for stride in sorted({1, problem.config.steps_ahead}):
        cheap = stride == 1 and len(problem.transitions) <= _MAX_WINDOWS_FOR_ALL_LAGS
        probe_lags = _NONLINEAR_LAGS[1:] if cheap else _PROBE_LAGS
        settings = tuner.best(
            OperatorSettings(joint, True, lags, stride, _PROBE_BANDWIDTH, ridge=_PROBE_RIDGE)
            for lags in {min(lags, lag_grid[-1]) for lags in probe_lags}
        )
        if tuner.score(settings) < _PROMISING_SHARE * best_score:
            for _ in range(_TUNING_PASSES):
                settings = tuner.tune(settings, "lags", lag_grid)
                settings = tuner.tune(settings, "bandwidth", _BANDWIDTHS)
                settings = tuner.tune(settings, "ridge", _RIDGES)
            best_score = min(best_score, tuner.score(settings))
        found.append(settings)
    return found


def _possible_units(problem: OperatorRegression) -> list[_Units]:
    """Return the units to try; the data's own can be learned from only if its levels recur."""
    if not problem.levels_recur:
        return [_RELATIVE]
    return [_RELATIVE, _ABSOLUTE, _COMPRESSED] if problem.same_scale else [_RELATIVE, _ABSOLUTE]


def _max_lags(config: Config, joint: bool) -> int:
    """Return the most steps that a state can hold within `_MAX_STATE` entries and the memory."""
    layout = config.layout
    joint_width = min(layout.channels, MAX_COMPONENTS) + min(layout.past, MAX_COMPONENTS)
    return min(_lags_allowed(config), max(_MAX_STATE // (joint_width if joint else 1), 1))


def _lags_allowed(config: Config) -> int:
    """Return the most steps that an operator may read. `segment_length` lowers the default's."""
    given = None if config.is_paper else config.segment
    return min(given or config.operator_steps, _MAX_LAGS)


def _learns_dynamics(config: Config) -> bool:
    """Return whether the architecture has a global operator of the kind that regression fits."""
    return not config.is_paper and config.architecture.global_operator
