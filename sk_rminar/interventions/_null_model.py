"""A forecaster's own model of one series, as the null of a test. It can be refitted and simulated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import MAX_VALUE, Array, check_cells, check_number, check_option
from sk_rminar._data.batch import Batch, fingerprints
from sk_rminar._fit.ensemble import within
from sk_rminar._fit.report import REASONS
from sk_rminar._forecast.predictive import Request
from sk_rminar._models.recursive.estimates import fit_of
from sk_rminar._models.recursive.fitting.covariance import parameter_errors
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.local import finish
from sk_rminar._models.recursive.fitting.rows import map_modelled
from sk_rminar._models.recursive.fitting.sample import run_filter
from sk_rminar._models.recursive.forecasting.predictive import RecursivePredictive
from sk_rminar._models.recursive.forecasting.stability import stabilised
from sk_rminar._models.recursive.inference.bootstrap import copies_of
from sk_rminar._models.recursive.inference.diagnostics import likelihood
from sk_rminar._models.recursive.inference.hypotheses import unpooled
from sk_rminar._models.recursive.learners import estimate
from sk_rminar._sktime.results import ResultsMixin, part_of
from sk_rminar._sktime.vector_results import VectorResultsMixin
from sk_rminar._spec.families import Model
from sk_rminar._spec.observations import TwoMoment
from sk_rminar._spec.spec import Spec
from sk_rminar._warnings import warn
from sk_rminar.interventions._statistics import Candidates, joint_statistic, scaled_scores

# Chance seldom takes the mean squared Pearson residual of so many rows below this.
_FEWEST_ROWS = 30
_LEAST_PEARSON = 0.5
_SHORTLIST = 20  # times of each kind that are refitted; the scores rank them well enough for that
_CLEAR_GAIN = 1.92  # in log-likelihood: half the 95% quantile of a chi-square of one degree


class Intervention(NamedTuple):
    """A regressor that is 1 at its place, and is multiplied by ``delta`` at each later step."""

    place: int  # in the sample
    delta: float
    sign: float = 1.0  # of its regressor

    def column(self, places: Array) -> Array:
        lag = places - self.place
        return np.where(lag >= 0, self.sign * self.delta ** np.maximum(lag, 0), 0.0)


def kind_of(delta: float) -> str:
    return {0.0: "spike", 1.0: "step"}.get(delta, "fading shift")


def read_deltas(delta: Any) -> Array:
    given = list(delta) if np.ndim(delta) else [delta]
    if not given:
        raise ValueError("delta is empty. Use 0 for a spike, 1 for a step, or a number between.")
    return np.array([check_number("delta", value, 0.0, 1.0) for value in given])


@dataclass(frozen=True, eq=False)
class NullModel:
    """The fit of one series. ``batch`` holds that series alone, from its first known value."""

    fit: Fitted
    batch: Batch
    external: bool
    n_jobs: int | None
    seed: int

    @classmethod
    def of(cls, forecaster: Any, series: Any, external: bool | None) -> "NullModel":
        """Take a series from a fitted forecaster, refitting it alone if it was pooled."""
        if not isinstance(forecaster, ResultsMixin):
            raise TypeError(
                f"This tests a fitted forecaster of this package, not a {type(forecaster).__name__}. "
                "Pass one such as INGARCHForecaster().fit(y)."
            )
        check_option("external", external, (None, False, True))
        fitted = part_of(forecaster)
        if isinstance(forecaster, VectorResultsMixin):
            raise TypeError(
                "Interventions are tested in a model of one series. Fit INGARCHForecaster or "
                "RMINARForecaster to that series, with the lags of the others as regressors."
            )
        fit, batch = fit_of(fitted, series)
        batch = Batch.join([fit.trim(batch)])
        fit = unpooled(replace(fit, skip=0 * fit.skip, length=batch.length), batch)
        if not fit.modelled[0]:
            raise ValueError(
                f"This series has no model to test against ({REASONS[fit.status[0]]}). Use another series, "
                "or a simpler model."
            )
        if external is None:
            external = getattr(forecaster, "external", False) is True
        return cls(fit, batch, bool(external), forecaster.n_jobs, fitted.seed)

    @property
    def is_fitted(self) -> bool:
        return bool(self.fit.modelled[0])

    @property
    def means(self) -> Array:
        return run_filter(self.fit, self.batch).mean

    @property
    def drop_sign(self) -> float:
        """That of a drop's regressor, which is negative where a coefficient cannot be."""
        spec = self.fit.spec
        return -1.0 if spec.regressors.inner and not spec.dynamics.log_link else 1.0

    def __len__(self) -> int:
        return len(self.batch.values)

    @property
    def times(self) -> pd.Index:
        return self.batch.context.calendar.times(self.batch.first_step[0] + np.arange(len(self)))

    def places(self, times: Any) -> Array:
        """Convert a time label, a list of labels or a slice of them to positions in the sample."""
        held = self.times
        places = pd.Series(np.arange(len(self)), held)
        found = []
        for label in list(times) if np.ndim(times) else [times]:
            try:
                own = np.atleast_1d(places.loc[label])
            except (KeyError, TypeError, ValueError):
                own = np.zeros(0)
            if not len(own) or (len(own) > 1 and not isinstance(label, slice)):
                raise ValueError(
                    f"{label!r} is not one of the times of the fit, which run from {held[0]} to {held[-1]}. "
                    "Use labels of y's index."
                )
            found += own.tolist()
        if not found:
            raise ValueError("times is empty. Give at least one label of y's index.")
        return np.array(found, dtype=np.int64)

    def at(self, params: Any) -> "NullModel":
        """Replace the estimates by the values of the same names in ``params``."""
        spec = self.fit.spec
        given = dict(params)
        if spec.zero_inflated or spec.dynamics.multiplicative:
            raise ValueError(
                "params is not for multiplicative or zero-inflated models. Leave it out."
            )
        names = spec.names[: spec.n_estimated]
        point = self.fit.params[:, : spec.n_estimated]
        lower = spec.bounds().lower(self.fit.non_negative[0])
        lower = np.r_[lower, np.zeros(len(spec.variance.parts))]
        for name, value in given.items():
            check_option("a name in params", name, names)
            point[0, names.index(name)] = check_number(name, value, lower[names.index(name)])
        theta, lam = (part.copy() for part in np.split(point, [spec.n_mean], axis=1))
        fit = replace(self.fit, theta=theta, lam=lam, status=self.fit.status.copy())
        if spec.dynamics.marginal_start and abs(fit.persistence[0]) >= 1:
            raise ValueError("The coefficients in params must sum to less than 1 in this model.")
        finish(fit, self.batch)
        return replace(self, fit=fit)

    def _refits(self, sets: Sequence[Sequence[Intervention]]) -> tuple[Fitted, Batch]:
        """Fit a copy of the series for each set of interventions, which are its last regressors."""
        spec = _with_regressors(self.fit.spec, len(sets[0]), self.external)
        places = np.arange(len(self))
        old = self.batch.exog if self.batch.exog.size else np.empty((len(self), 0))
        check_cells(float(len(sets)) * len(self) * len(spec.regressors.labels), "The refits")
        blocks = [np.column_stack([old, *(one.column(places) for one in own)]) for own in sets]
        batch = replace(
            self.batch.take(np.zeros(len(sets), np.int64)),
            exog=np.vstack(blocks),
            exog_start=np.arange(len(sets)) * len(self),
            context=self.batch.context._replace(regressors=spec.regressors.labels),
        )
        return estimate(Model(spec, self.fit.method), batch, self.n_jobs), batch

    def with_interventions(self, found: Sequence[Intervention]) -> "NullModel":
        """Refit the model with a regressor for each intervention."""
        fit, batch = self._refits([found])
        return replace(self, fit=fit, batch=batch)

    def effects(self, found: Sequence[Intervention]) -> tuple[Array, Array]:
        """Give the coefficients of the interventions that this fit has, and their standard errors."""
        end = self.fit.spec.layout.regressors.stop
        own = slice(end - len(found), end)
        errors = parameter_errors(self.fit, self.batch)[0, own]
        return self.fit.coefficients[0, own] * [one.sign for one in found], errors

    def _simulated(self, statistic: Callable[..., Array], n_boot: int, search: int = 0) -> Array:
        """Compute a statistic of a fit and its batch for each simulated series that is modelled."""
        copies = self.replicates(n_boot, search)
        return np.concatenate(map_modelled(lambda _, *own: statistic(*own), *copies, self.n_jobs))

    def joint_statistics(self, places: Array, deltas: Array, n_boot: int) -> Array:
        """Test some interventions together, in the series and then in each simulated one."""
        statistic = partial(joint_statistic, tried=Candidates(places, deltas, self.external))
        found = statistic(self.fit, self.batch)
        if not n_boot or np.isnan(found[0]):
            return found
        return np.r_[found, self._simulated(statistic, n_boot)]

    def _grid(self, places: Array, deltas: Array) -> Candidates:
        return Candidates(np.tile(places, len(deltas)), deltas.repeat(len(places)), self.external)

    def scan(self, places: Array, deltas: Array, n_boot: int = 0, search: int = 0) -> Array:
        """Test each intervention alone, by series (the real one first), delta and place."""
        statistic = partial(scaled_scores, tried=self._grid(places, deltas))
        scores = statistic(self.fit, self.batch)
        if n_boot:
            scores = np.vstack([scores, self._simulated(statistic, n_boot, search)])
        return np.nan_to_num(scores).reshape(len(scores), len(deltas), len(places)) ** 2

    def best_of(self, places: Array, deltas: Array) -> Intervention:
        """Pick the largest score, as in tscount, or a candidate whose refit is clearly better.

        A score holds only near the fit, which a large intervention has distorted.
        """
        tried = self._grid(places, deltas)
        scores = np.nan_to_num(scaled_scores(self.fit, self.batch, tried, by_weights=True)[0])
        ranks = np.argsort(-np.abs(scores).reshape(len(deltas), -1), kind="stable")[:, :_SHORTLIST]
        chosen = (ranks + len(places) * np.arange(len(deltas))[:, None]).ravel()
        signs = np.where(scores < 0, self.drop_sign, 1.0)
        terms = (tried.places, tried.deltas, signs)
        shortlist = list(map(Intervention, *(own[chosen].tolist() for own in terms)))
        fit, batch = self._refits([[one] for one in shortlist])
        found = likelihood(fit, batch, self.n_jobs)["log_likelihood"].to_numpy()
        found = np.where(fit.modelled & ~np.isnan(found), found, -np.inf)
        top = int(np.abs(scores[chosen]).argmax())
        return shortlist[int(found.argmax()) if found.max() > found[top] + _CLEAR_GAIN else top]

    def replicates(self, n_boot: int, search: int = 0) -> tuple[Fitted, Batch]:
        """Simulate series from the fit, with its first values, regressors and gaps, and fit each."""
        check_cells(float(n_boot) * len(self), "The simulated series")
        y = self.batch.values
        lost = self.fit.spec.dynamics.lost
        seed = int(fingerprints(self.batch, self.seed + search)[0] % 2**31)
        steps = np.arange(1, len(self) - lost + 1)[None]
        request = Request(self.batch, np.zeros(1, np.int64), np.array([lost]), steps, seed=seed)
        values = np.tile(y, (n_boot, 1))
        forecast = RecursivePredictive(request, stabilised(self._generator, self.batch))
        values[:, lost:] = within(forecast, self.fit.spec.upper).paths(n_boot)[0].T
        values = values[(np.abs(values[:, ~np.isnan(y)]) < MAX_VALUE).all(axis=1)]
        values[:, np.isnan(y)] = np.nan
        batch = copies_of(self.batch, values)
        model = Model(self._generator.spec, self.fit.method)
        fit = estimate(model, batch, self.n_jobs) if len(batch) else None
        if fit is None or fit.modelled.sum() < n_boot / 2:
            raise ValueError(
                "Most series simulated from this fit are constant or overflow, so there is no bootstrap. "
                "Use a simpler model, or more data."
            )
        return fit, batch

    @property
    def _generator(self) -> Fitted:
        """The fit to simulate from. It drops any law shaped by residuals, which would hold the spikes."""
        spec = self.fit.spec
        method = replace(self.fit.method, parameter_uncertainty=False)
        if spec.observation.is_fitted:
            spec = replace(spec, observation=TwoMoment())
        no_sample = np.zeros_like(self.fit.length)  # so that no safeguard sees residuals
        return replace(self.fit, spec=spec, method=method, length=no_sample, law_statistics=None)


def warn_if_too_wide(fit: Fitted, batch: Batch) -> None:
    seen = run_filter(fit, batch)
    if seen.used.sum() < _FEWEST_ROWS or not fit.spec.is_plain_law:
        return
    if 0 < (pearson := np.mean(seen.pearson[seen.used] ** 2)) < _LEAST_PEARSON:
        warn(
            f"The model's variance is {1 / pearson:.1f} times that of its residuals, so the test will "
            "miss most interventions. Use robust=True, or a model with a free variance, such as "
            "INGARCHForecaster(family='negbin') or RMINARForecaster(variance='level')."
        )


def _with_regressors(spec: Spec, count: int, external: bool) -> Spec:
    """Extend a spec by ``count`` regressors for interventions."""
    old = spec.regressors
    variance = spec.variance
    prefix = "_" * max(map(len, old.labels), default=0) + "intervention"  # no label is as long
    names = tuple(f"{prefix}{k}" for k in range(count))
    regressors = replace(old, labels=old.labels + names)
    if old.inner:  # they are terms, which have a square and a size among the variance's features
        places = np.repeat([spec.n_terms, 2 * spec.n_terms], count)
        pad = partial(np.insert, obj=places, values=0.0, axis=0)
        parts = {name: pad(part) for name, part in variance.parts.items()}
        variance = replace(variance, tied=pad(variance.tied), parts=parts)
        regressors = replace(regressors, external=old.external + names * external)
    return replace(spec, regressors=regressors, variance=variance)
