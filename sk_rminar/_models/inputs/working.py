"""The weighted, whitened linear regression that stands in for a model of counts with a moving level."""

from itertools import pairwise, product

import numpy as np

from sk_rminar._common import Array, covered_steps
from sk_rminar._data.batch import Batch
from sk_rminar._kernels import direct
from sk_rminar._models.inputs.model import ErrorModel
from sk_rminar._models.inputs.terms import Runs, Week

_HALF_LIFE = 7.0  # of the baseline's level, in days; or in steps if those are longer
_CLOSED = 0.03  # added to a seasonal index, so that a closed phase has a log
_DRIFTS = (1e-4, 1e-3, 1e-2, 1e-1)
_AUTOREGRESSIONS = ((0.0, 0.0), (0.5, 0.6), (0.5, 0.9), (0.9, 0.6), (0.9, 0.9))  # share and decay
_POINTS_TO_COMPARE = 10_000  # on which the error model is chosen
# Weights grow as the root of the mean over the series' own, within these limits: where the model is
# only roughly right, it should be right at the large values, which is where errors cost.
_RELATIVE_MEANS = (0.05, 9.0)
_LEAST_EFFECT = -7.0
_PRIOR_ERRORS = 2.0  # that a series' modelled variance is worth beside its residuals


class WorkingRegression:
    """One step of iteratively reweighted least squares, around a baseline that ``renew`` moves.

    The baseline is a two-sided smooth of the level times a seasonal index, or for signed data their
    sum. Arrays are by point, one series after another. The kernel's ``Baseline`` explains them.
    """

    def __init__(self, batch: Batch, signed: bool, week: Week, season: Array | None = None) -> None:
        self.signed = signed
        self.week = week
        self.discount = 0.5 ** (1 / (_HALF_LIFE * week.day))
        self.length = batch.length
        self.bounds = np.r_[0, np.cumsum(self.length)]
        self.series, self.position = Runs.of(batch).points()
        self.steps = covered_steps(batch.first_step, batch.first_step + self.length)
        self.place = self.each(np.searchsorted(self.steps, batch.first_step)) + self.position
        clock = batch.context.calendar.clock(self.steps) if len(self.steps) else self.steps
        self.phase = (clock.astype(np.int64) % week.period)[self.place]
        self.y = batch.values[self.each(batch.start) + self.position]
        self.n_seen = self.sums(~np.isnan(self.y))
        self.size = np.ones(len(batch))
        if signed:
            self.y -= self.each(self.sums(np.nan_to_num(self.y)) / self.n_seen.clip(1))
            spread = np.sqrt(self.sums(np.nan_to_num(self.y) ** 2) / self.n_seen.clip(1))
            self.size = np.where(spread > 0, spread, 1.0)
            self.y /= self.each(self.size)
        else:
            np.maximum(self.y, 0, out=self.y)  # a return is no sale
        self.usual_season = np.full(week.period, 1.0 - signed) if season is None else season
        self.season = np.tile(self.usual_season, (len(batch), 1))
        self.level, self.residual, self.poisson = np.zeros((3, len(self.y)))
        self.variances = np.zeros((len(batch), 2))
        # The level and the season each need the other, unless the season is roughly known.
        for _ in range(1 + (week.period > 1 and season is None)):
            self.renew(np.zeros(len(self.y)), is_far=True)

    def each(self, by_series: Array) -> Array:
        return np.repeat(by_series, self.length)

    def sums(self, by_point: Array) -> Array:
        return np.bincount(self.series, by_point, len(self.length))

    @property
    def weight(self) -> Array:
        """The inverse of each residual's variance."""
        return 1 / (self.poisson + self.each(self.variances[:, 0]))

    @property
    def profile(self) -> Array:
        """By series and phase, the season on the scale of the effects."""
        return self.season.copy() if self.signed else np.log(self.season + _CLOSED)

    @property
    def series_weight(self) -> Array:
        """How much each series tells of the season."""
        return (self.n_seen + 1) / np.sqrt(self.variances[:, 1])

    @property
    def mean_season(self) -> Array:
        return np.average(self.season, axis=0, weights=self.series_weight)

    def renew(self, effect: Array, is_far: bool) -> None:
        """Fit the baseline under these effects.

        Newton's step is slow toward a closure and overshoots a large uplift, so a fit that ``is_far``
        from its end takes the log of the ratio as its residual.
        """
        self.effect = effect
        direct.renew_baselines(self, effect, is_far)

    def _whiten(
        self, columns: Array, errors: ErrorModel, extra: Array | float, n: int
    ) -> list[Array]:
        """The kernel's ``whiten``, of the first n series."""
        dispersion, typical = self.variances.T
        end = self.bounds[n]
        noise = self.poisson[:end] + np.repeat(
            dispersion[:n] * (1 - errors.persistent), self.length[:n]
        )
        return direct.whiten(
            np.ascontiguousarray(columns[:, :end]),
            noise + extra,
            errors.drift * typical,
            errors.persistent * dispersion,
            errors.decay,
            self.bounds[: n + 1],
            self.phase,
            self.week.period,
        )

    def rows(
        self,
        terms: Array,
        errors: ErrorModel,
        extra: Array | float = 0.0,
        n_fitted: float = 0.0,
        is_efficient: bool = False,
    ) -> Array:
        """Whitened and weighted rows of the terms, and last of the residual.

        ``extra`` is a further variance by point. ``n_fitted`` coefficients went into each series' fit.
        With ``is_efficient`` they do not favour large values, so their Gram matrix is the information.
        """
        columns = np.vstack([terms, self.level + self.residual])
        rows = self._whiten(columns, errors, extra, len(self.length))[0]
        free = (self.n_seen - np.minimum(self.week.period, self.n_seen / 2) - n_fitted).clip(0)
        squares = self.sums(rows[:, -1] ** 2)
        scale = self.each(np.sqrt((free + _PRIOR_ERRORS) / (squares + _PRIOR_ERRORS)))
        if not (self.signed or is_efficient):
            # A closure counts in full.
            mean = np.exp(-self.effect.clip(_LEAST_EFFECT, 0)) / self.poisson
            relative = mean / self.each(
                self.sums(mean) / self.n_seen.clip(1) + np.finfo(float).tiny
            )
            scale *= np.sqrt(np.sqrt(relative.clip(*_RELATIVE_MEANS)))
        rows *= scale[:, None]
        return rows

    def equations(self, rows: Array, coef: Array) -> tuple[Array, Array]:
        """By series, the Gram matrix and the right side, from ``rows`` that were left by ``coef``."""
        both = np.array([rows[a:b].T @ rows[a:b] for a, b in pairwise(self.bounds.tolist())])
        gram = both[:, :-1, :-1]
        return gram, both[:, :-1, -1] + np.einsum("njk,nk->nj", gram, coef)

    def likeliest_errors(self) -> ErrorModel:
        """The error model with the highest Gaussian likelihood, if each series has its own scale."""
        n = min(int(np.searchsorted(self.bounds, _POINTS_TO_COMPARE)), len(self.length))
        response = (self.level + self.residual)[None]

        def deviance(errors: ErrorModel) -> float:
            rows, root_weight = self._whiten(response, errors, 0.0, n)
            squares = np.bincount(self.series[: len(rows)], rows[:, 0] ** 2, n) + 1
            return (
                self.n_seen[:n] @ np.log(squares) - 2 * np.log(root_weight[root_weight > 0]).sum()
            )

        choices = (ErrorModel(drift, *rest) for drift, rest in product(_DRIFTS, _AUTOREGRESSIONS))
        return min(choices, key=deviance)
