"""The model of known inputs, and its fit to some series."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._models.inputs.terms import Basis, Design, Runs, Term
from sk_rminar._warnings import warn

_MOST_SQUARE = 4.0  # of an effect or a standardised source, in the variance
_EXTRAPOLATION_VARIANCE = 0.16  # of the effect of a value far outside the range seen
_FAR_BEYOND = 0.5  # which is nearly two widths of that range
_DAYS_IN_A_WEEK = 7
_LEAST_STRAY_STEPS = 3


class ErrorModel(NamedTuple):
    """What the effects leave: a random walk, an AR(1) and noise."""

    drift: float = 0.01  # the walk's variance in a step, over the whole variance
    persistent: float = 0.0  # the AR(1)'s share of the variance beyond Poisson's
    decay: float = 0.0  # its coefficient


@dataclass(frozen=True, eq=False)
class InputModel:
    """A linear model in named terms: of the log of a count's mean, or of a signed series' mean.

    A series' coefficients are the shared ones plus a random departure along some ``directions``.
    An input's effect also differs at random from one time to another.
    """

    basis: Basis
    signed: bool
    regressors: tuple[str, ...]  # the names of the columns that it was learned from
    coef: Array  # by term
    covariance: Array  # of those estimates
    directions: Array  # by direction and term
    between_series: Array  # by direction, the variance of the departures
    between_times: Array  # by ``variance_features``, the variance that each unit adds
    season: Array  # by phase, what a series' own is shrunk toward
    usual_variance: float = 0.0  # the mean between times, which a series' errors already show
    errors: ErrorModel = ErrorModel()
    n_values: int = 0  # that it was learned from
    closed_below: float = 0.0  # a value under a smaller factor says nothing of the level
    skips_blanks: bool = False  # and nor does one with a blank regressor
    most_weight: float = np.inf  # of a value in the level, over that under the usual factor


@dataclass(frozen=True, eq=False)
class InputFit:
    """The model for some series. The arrays are by series."""

    model: InputModel
    centre: Array  # as in ``Design``
    profile: Array
    coef: Array  # by term
    variance: Array  # by direction, of the estimate of the series' departure
    size: Array  # the unit of the shared effects: 1 for counts, else the series' spread

    def take(self, rows: Array | slice) -> Self:
        names = ("centre", "profile", "coef", "variance", "size")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def design(self, batch: Batch, runs: Runs, future: Array | None = None) -> Design:
        return Design(self.model.basis, self.centre, self.profile, batch, runs, future)

    def effects(self, design: Design) -> tuple[Array, Array]:
        """By point, the summed effects, and whether a regressor is far out of range and may be mistyped.

        It is taken as real if it was far out a week before too, or a few steps where those are longer.
        """
        rows = np.zeros_like(design.basis.source_of)
        effect, beyond = design.sums(self.coef, rows, 1)
        is_stray = beyond > _FAR_BEYOND
        if is_stray.any():
            week = design.basis.week
            lag = max(week.period * (week.n_days <= _DAYS_IN_A_WEEK), _LEAST_STRAY_STEPS)
            series, position = (each[is_stray] for each in design.runs.points())
            before = np.maximum(position - lag, 0)
            earlier = replace(design, runs=Runs(series, before, before + 1))
            is_stray[is_stray] = earlier.sums(self.coef, rows, 1)[1] <= _FAR_BEYOND
        return effect[0], is_stray

    def extra_variance(self, design: Design) -> Array:
        """By point, the variance of the summed effects beyond what is usual."""
        model = self.model
        series = design.runs.points()[0]
        coef = self.coef / self.size[:, None]
        features, beyond = variance_features(design, coef)
        if design.future is not None and (beyond > _FAR_BEYOND).any():
            warn(
                f"Some future values of {_farthest(design, model, int(beyond.argmax()))!r} lie far outside "
                "the range that the fit saw. Their effects are held near its edge, with a wider interval, "
                "so those forecasts are guesses. Check the values."
            )
        terms = design.matrix()
        total = np.einsum("f,fn->n", model.between_times, features) - model.usual_variance
        total += np.einsum("kn,kn->n", np.einsum("kj,jn->kn", model.covariance, terms), terms)
        total += np.einsum("mn,nm->n", design.along(model.directions) ** 2, self.variance[series])
        total += _disputed_variance(design, coef)
        return (np.maximum(total, 0) + _EXTRAPOLATION_VARIANCE * beyond) * self.size[series] ** 2

    def ratio_effect(self, batch: Batch, values: Array) -> Array:
        """By series, the lasting effect of holding the ratios, such as prices, at these values."""
        basis = self.model.basis
        lookback = max((term.last_lag for term in basis.terms), default=0)
        runs = Runs(np.arange(len(batch)), batch.length + lookback, batch.length + lookback + 1)
        design = self.design(batch, runs, np.repeat(values[:, None], lookback + 1, axis=1))
        ratios = np.flatnonzero([source.is_ratio for source in basis.sources])
        return design.total(self.coef * np.isin(basis.source_of, ratios))

    def slopes(self, batch: Batch, later: bool = False) -> Array:
        """By series and source, the least-squares slope of its effect on its value.

        That is the effect in the same step, or the sum of those in ``later`` ones.
        """
        basis = self.model.basis
        coef = self.coef * [bool(term.last_lag) == later for term in basis.terms]
        basis = replace(
            basis, terms=tuple(t._replace(first_lag=0, last_lag=0) for t in basis.terms)
        )
        design = replace(self.design(batch, Runs.of(batch)), basis=basis)
        numbers = np.arange(len(basis.input_of))
        x = design.sources(numbers)
        effects = design.sums(coef, basis.source_of, len(numbers))[0]
        series = design.runs.points()[0]
        slopes = np.zeros((len(batch), len(numbers)))
        for k, term in enumerate(basis.terms):  # which stand where a source has not varied
            slopes[:, term.source] += coef[:, k] * (term == Term(term.source))
        for j, source in enumerate(basis.sources):  # back to the column's own units
            x[j] *= source.scale
            slopes[:, j] /= source.scale
            if source.transform == "log":
                usual = np.exp(self.centre[:, j])
                x[j] = np.expm1(x[j]) * usual[series]
                slopes[:, j] /= usual
        for j in range(len(numbers)):
            top, bottom = (np.bincount(series, x[j] * v, len(batch)) for v in (effects[j], x[j]))
            np.divide(top, bottom, out=slopes[:, j], where=bottom > 0)
        return slopes


def _farthest(design: Design, model: InputModel, point: int) -> str:
    """Name the regressor that is farthest outside its range at this point."""
    sources = design.basis.sources
    x = design.sources(np.arange(len(sources)))[:, point]
    excess = [max(own - s.high, s.low - own) for own, s in zip(x, sources, strict=True)]
    return model.regressors[sources[np.argmax(excess)].column]


def _disputed_variance(design: Design, coef: Array) -> Array | float:
    """By point, the variance from days that only some of a special date's rules pick."""
    basis = design.basis
    if not basis.calendar:
        return 0.0
    days = np.arange(len(basis.sources), len(basis.input_of))
    chance = design.sources(days).clip(0, 1)
    effects = design.sums(coef, basis.source_of, len(basis.input_of))[0][days]
    return (effects**2 * (1 - chance) / np.where(chance > 0, chance, 1)).sum(axis=0)


def variance_features(design: Design, coef: Array) -> tuple[Array, Array]:
    """By point: the square of each input's effect, and then of its value. Also the ``beyond``."""
    basis = design.basis
    shares, beyond = design.sums(coef, basis.input_of[basis.source_of], len(basis.first_sources))
    squares = np.vstack([shares, design.sources(basis.first_sources)]) ** 2
    return np.minimum(squares, _MOST_SQUARE), beyond
