"""A model, as its parts; and apart from it, how it is to be estimated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._spec import trend
from sk_rminar._spec.dynamics import Dynamics
from sk_rminar._spec.effects import CalendarEffect, Prior
from sk_rminar._spec.effects.regressors import Regressors
from sk_rminar._spec.observations import Observation, TwoMoment
from sk_rminar._spec.variance import MEAN_FEATURE, SQUARE_FEATURE, Structure

_MAX_FEEDBACK = 0.999  # at 1 the level would never forget where it started
# A GARCH variance starts from the first eight values. A fit must hold those, or else the forecasts of a
# backtest would see later ones.
_MIN_GARCH_ROWS = 8


class Layout(NamedTuple):
    """Where each kind of parameter stands in ``Spec.names``."""

    intercept: slice
    lags: slice
    feedback: slice
    regressors: slice
    calendar: slice
    trend: slice
    variance: slice
    observation: slice


class Bounds(NamedTuple):
    """The limits of the mean parameters."""

    lower_signed: Array
    lower_non_negative: Array  # for a series that cannot be negative
    upper: Array
    summed: Array  # 1 for the coefficients whose sum stays at 1

    def lower(self, non_negative: bool) -> Array:
        return self.lower_non_negative if non_negative else self.lower_signed


@dataclass(frozen=True, eq=False)
class Spec:
    dynamics: Dynamics
    variance: Structure
    regressors: Regressors = Regressors()
    effects: tuple[CalendarEffect, ...] = ()
    observation: Observation = TwoMoment()
    support: str = "auto"
    upper: float | str | None = None  # of the counts: a number, or the name of the exposure
    # Some values are zeros, whatever the model says. The mean parameters are those of the whole
    # mean, extra zeros included, so that the recursion and its conditions stay as they are.
    zero_inflated: bool = False

    @cached_property
    def names(self) -> list[str]:
        """The names of the mean's parameters, the variance's free ones, and the law's own."""
        calendar = [name for effect in self.effects for name in effect.names]
        timed = [*calendar, *self.dynamics.extra_names]
        zeros = ["zero_share"] * self.zero_inflated
        regressors = self.regressors.names_beside([*self.dynamics.names, *timed, *zeros])
        mean = [*self.dynamics.names, *regressors, *timed]
        return [*mean, *self.variance.parts, *zeros, *self.observation.names]

    @cached_property
    def layout(self) -> Layout:
        sizes = (
            1,
            len(self.dynamics.lag_names),
            len(self.dynamics.feedback),
            len(self.regressors.names),
            sum(len(effect.names) for effect in self.effects),
            len(self.dynamics.extra_names),
            len(self.variance.parts),
            self.zero_inflated + len(self.observation.names),
        )
        ends = accumulate(sizes)
        return Layout._make(slice(end - size, end) for size, end in zip(sizes, ends, strict=True))

    @property
    def n_dynamic(self) -> int:
        return self.layout.feedback.stop

    @property
    def n_terms(self) -> int:
        """The mean parameters that are coefficients of the recursion."""
        return self.layout.regressors.stop if self.regressors.inner else self.n_dynamic

    @property
    def n_mean(self) -> int:
        return self.layout.trend.stop

    @property
    def n_estimated(self) -> int:
        """The parameters that the stages estimate."""
        return self.layout.variance.stop

    @property
    def is_autoregression(self) -> bool:
        """Whether the mean is the intercept and the lags, and nothing else."""
        return self.n_mean == self.layout.lags.stop and self.regressors.exposure is None

    @property
    def is_plain_law(self) -> bool:
        """Whether the values have no bound and no extra zeros."""
        return self.upper is None and not self.zero_inflated

    @property
    def has_moments(self) -> bool:
        """Whether it can have a stationary mean and variance in closed form."""
        return not (self.dynamics.log_link or self.dynamics.damped_trend) and self.upper is None

    @cached_property
    def kept_powers(self) -> Array:
        """By basis feature and power of its coefficient, the power of 1 - zero_share in its weight.

        The variance's structure and parameters are those of the values that are no extra zeros,
        whose mean is the whole mean over 1 - zero_share. Under a multiplicative error the extra
        zeros are part of that error, which keeps its mean of 1.
        """
        powers = np.tile([1.0, 0.0, -1.0], (len(self.variance.tied), 1))
        squares = powers
        sizes = powers[self.n_terms :]
        feedback = self.layout.feedback
        squares[feedback] = -1.0
        sizes[feedback] = 0.0
        powers[MEAN_FEATURE] = 0.0
        powers[SQUARE_FEATURE] = -1.0
        return np.full_like(powers, -1.0) if self.dynamics.multiplicative else powers

    @property
    def squares_only(self) -> bool:
        """Whether the variance is one that random multiplication gives."""
        end = SQUARE_FEATURE if self.dynamics.multiplicative else None
        return not (self.variance.garch or self.variance.table[:, self.n_terms : end].any())

    @cached_property
    def effect_slices(self) -> list[slice]:
        sizes = [len(effect.names) for effect in self.effects]
        ends = list(accumulate(sizes, initial=self.layout.calendar.start))
        return [slice(end - size, end) for size, end in zip(sizes, ends[1:], strict=True)]

    @cached_property
    def prior(self) -> Prior:
        """The mean parameters' prior, with the groups of different effects numbered apart."""
        joint = Prior.of(np.zeros(self.n_mean))
        for effect, place in zip(self.effects, self.effect_slices, strict=True):
            own = effect.prior
            joint.precision[place] = own.precision
            joint.most[place] = own.most
            joint.pooled[place] = own.pooled
            joint.group[place] = np.where(own.group < 0, -1, own.group + joint.group.max() + 1)
        return joint

    def by_parameter(self, each: Callable[[CalendarEffect], int]) -> Array:
        """An effect's answer at each of its mean parameters, and 0 at the others."""
        values = np.zeros(self.n_mean, dtype=np.int64)
        for effect, place in zip(self.effects, self.effect_slices, strict=True):
            values[place] = each(effect)
        return values

    @cached_property
    def needs(self) -> Array:
        """By mean parameter, the length below which a series leaves it at zero."""
        return self.by_parameter(lambda effect: effect.min_length * effect.optional)

    @cached_property
    def centred(self) -> Array:
        """By column of the calendar's effects, whether each series takes off its mean."""
        return self.by_parameter(lambda effect: effect.centred)[self.layout.calendar] > 0

    @property
    def initial(self) -> Array:
        """Where the search for the mean parameters starts, but for the recursion's coefficients."""
        theta = np.zeros(self.n_mean)
        if self.dynamics.damped_trend:
            place = self.layout.trend
            theta[place] = np.minimum(trend.START, self.bounds().upper[place])
        return theta

    @cached_property
    def n_shrunk(self) -> int:
        return int(np.count_nonzero(self.prior.group >= 0))

    @property
    def min_rows(self) -> int:
        """With all their lags known. Shrunken parameters need none."""
        rows = self.n_mean - self.n_shrunk + 1 + bool(self.dynamics.lags)
        return max(rows, _MIN_GARCH_ROWS * self.variance.garch)

    @property
    def min_span(self) -> int:
        return max((effect.min_length for effect in self.effects if not effect.optional), default=0)

    @property
    def min_length(self) -> int:
        return max(self.min_rows + self.dynamics.lost, self.min_span)

    def columns(self, calendar: Calendar, steps: Array) -> Array:
        """Evaluate the calendar's effects at these steps, in a row for each coefficient."""
        rows = [effect.columns(calendar, steps) for effect in self.effects]
        return np.vstack([np.empty((0, len(steps))), *rows])

    def bounds(self, pooled: bool = False) -> Bounds:
        """Return the mean parameters' limits.

        A pooled intercept is a share of the series' mean, and sums to 1 with the coefficients.
        """
        dynamics = self.dynamics
        feedback = self.layout.feedback
        size = self.n_mean
        signed, non_negative = np.full((2, size), -np.inf)
        upper = np.full(size, np.inf)
        summed = np.zeros(size)
        upper[0] = dynamics.max_intercept
        upper[self.layout.lags] = dynamics.max_coef
        upper[feedback] = _MAX_FEEDBACK
        if dynamics.log_link:
            signed[feedback] = non_negative[feedback] = -_MAX_FEEDBACK
        else:
            non_negative[: self.n_terms] = signed[feedback] = 0.0
        if dynamics.max_coef == 0:
            signed[self.layout.lags] = 0.0
        if dynamics.damped_trend:
            signed[self.layout.trend] = non_negative[self.layout.trend] = trend.LOWER
            upper[self.layout.trend] = trend.UPPER
            # The lags of a drifting model already move the level for good.
            upper[self.layout.trend.start] *= not dynamics.drifting
        if dynamics.drifting or dynamics.max_intercept == 0:
            signed[0] = non_negative[0] = upper[0] = 0.0
        if dynamics.drifting or pooled:
            summed[: self.n_dynamic] = 1.0
        return Bounds(signed, non_negative, upper, summed)


@dataclass(frozen=True)
class Method:
    """How a ``Spec`` is estimated."""

    name: str = "4swls"  # or "2sls", or "ml"
    max_iter: int = 100
    tol: float = 1e-5
    pooling: str = "local"
    parameter_uncertainty: bool | str = False  # whether forecasts allow for the estimates' error
    underdetermined: bool = False  # fit even with fewer rows than parameters, as scikit-learn does

    @property
    def pooled(self) -> bool:
        return self.pooling != "local"
