"""Estimating an input model's coefficients and variances on a sample of series."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from sk_rminar._common import Array
from sk_rminar._models.inputs import shrinkage
from sk_rminar._models.inputs.candidates import groups_of, is_main
from sk_rminar._models.inputs.elasticities import (
    effective_changes,
    most_own_variance,
    most_shared_variance,
    strictness,
)
from sk_rminar._models.inputs.model import InputModel, variance_features
from sk_rminar._models.inputs.terms import Basis, Design
from sk_rminar._models.inputs.working import WorkingRegression

# Of very many inputs, only the strongest may bend, linger or differ by series: the cost is cubic.
MOST_DETAILED = 20
# The squared t-statistic under which a term is dropped: a plain effect, and any other. For the
# series' own effects it is their mean, which needs less above 1 the more series there are.
_MAIN_THRESHOLD = 2.5
_OTHER_THRESHOLD = 4.0
# Prior variances to start from: of a shared coefficient, of a series' departure from it, and of a
# series' whole effect over the shared one. The last is also worth one series.
_SHARED_VARIANCE = 0.25
_OWN_VARIANCE = 0.025
_MULTIPLIER_VARIANCE = 0.25**2
_RELATIVE_VARIANCE = 0.2**2  # of an effect from one time to another, until the data say more
_PRIOR_TIMES = 3.0  # what that is worth
# One occasion is fitted away, and says little of the next. This falls with the square of their number.
_RARE_VARIANCE = 0.2**2
_MOST_SQUARE = 50.0  # of a residual, over what the last step expected
# A group's terms are scaled to count alike, up to this: a faint weekly season is mostly noise.
_MOST_UNIT = 3.0
_CLUSTER_DAYS = 3  # errors are taken to be correlated within so many
_NEGLIGIBLE = 0.1**2  # the squared t-statistic of a term that is left out of the model
_CLOSED_BELOW = 0.1  # dividing by a smaller factor would mostly magnify noise


class Estimation:
    """Iteratively reweighted least squares, with the priors found by empirical Bayes at each step."""

    def __init__(self, design: Design, work: WorkingRegression) -> None:
        self.design = design
        self.work = work
        self.coef = np.zeros((len(design.batch), 0))  # by series and term
        self.extra = np.zeros(len(work.y))  # by point, the variance of the effects between times
        self.n_fitted = 0.0  # coefficients for each series
        self.day = work.place // work.week.day
        self.cluster = self.day // _CLUSTER_DAYS

    def extend(self, basis: Basis) -> None:
        """Go on with this basis, whose first terms are the present ones."""
        self.design = replace(self.design, basis=basis)
        self.coef = np.pad(self.coef, [(0, 0), (0, len(basis.terms) - self.coef.shape[1])])
        self._keep(np.count_nonzero(self.design.matrix(), axis=1) > 0)

    def _keep(self, kept: Array) -> None:
        basis = self.design.basis
        terms = tuple(term for term, keep in zip(basis.terms, kept, strict=True) if keep)
        self.design = replace(self.design, basis=replace(basis, terms=terms))
        self.coef = self.coef[:, kept]

    @property
    def effect(self) -> Array:
        """By point, under the present coefficients."""
        return self.design.total(self.coef)

    def step(self, is_first: bool = False, prunes: bool = False) -> InputModel:
        """Estimate everything once more. A step that ``prunes`` leaves idle terms out for good."""
        work = self.work
        work.renew(self.effect, is_far=is_first)
        self.design = replace(self.design, profile=work.profile)  # which is now free of the effects
        errors = work.likeliest_errors()
        between_times = self._between_times(work.weight * (not is_first))
        rows = work.rows(self.design.matrix(), errors, self.extra, self.n_fitted)
        gram, score = work.equations(rows, self.coef)
        residual = self._rough_residual(rows, gram, score)
        n_changes = effective_changes(self.design)
        shared, covariance = self._shared(rows, residual, gram, score, n_changes)
        directions, between_series, coef = self._own(rows, residual, gram, score, shared, n_changes)
        self.coef = coef
        kept = (not prunes) | (np.einsum("nk,nkk->k", coef**2, gram) > _NEGLIGIBLE)
        self._keep(kept)
        is_live = (
            between_series * np.diag(directions @ gram.sum(axis=0) @ directions.T) > _NEGLIGIBLE
        )
        return InputModel(
            basis=self.design.basis,
            signed=work.signed,
            regressors=self.design.batch.context.regressors,
            coef=shared[kept],
            covariance=covariance[np.ix_(kept, kept)],
            directions=directions[np.ix_(is_live, kept)],
            between_series=between_series[is_live],
            between_times=between_times,
            season=work.mean_season,
            usual_variance=float(self.extra.mean()),
            errors=errors,
            n_values=int(work.n_seen.sum()),
            closed_below=_CLOSED_BELOW,
            most_weight=1.0,  # an uplift is uncertain, so it tells no more of the level
        )

    def _rough_residual(self, rows: Array, gram: Array, score: Array) -> Array:
        """The residual with all the terms fitted, which shows how the errors are correlated."""
        departure = self.coef - self.coef.mean(axis=0)
        score = score.sum(axis=0) - np.einsum("njk,nk->j", gram, departure)
        variance = np.full(len(score), _SHARED_VARIANCE)
        coef = shrinkage.posterior(gram.sum(axis=0), score, variance)[0] + departure
        change = np.c_[self.coef - coef, np.ones(len(coef))]
        parts = np.split(rows, self.work.bounds[1:-1])
        return np.concatenate([part @ own for part, own in zip(parts, change, strict=True)])

    def _shared(
        self, rows: Array, residual: Array, gram: Array, score: Array, n_changes: Array
    ) -> tuple[Array, Array]:
        """The shared coefficients, and their covariance."""
        basis = self.design.basis
        gram = gram.sum(axis=0)
        score = score.sum(axis=0)
        group = groups_of(basis)
        daily = (np.bincount(self.day, residual) ** 2).sum() / (
            residual @ residual + shrinkage.TINY
        )
        inflation = shrinkage.design_effects(
            rows[:, :-1], residual, self.cluster, group, max(daily, 1)
        )
        # A price's change lasts, so what coincides with it does too: the series must agree on it.
        between = shrinkage.design_effects(rows[:, :-1], residual, self.work.series, group, 1.0)
        inflation = np.where(np.isfinite(n_changes), np.maximum(inflation, between), inflation)
        threshold = np.where(is_main(basis), _MAIN_THRESHOLD, _OTHER_THRESHOLD) * inflation
        threshold *= strictness(n_changes)
        information = np.diag(gram) + shrinkage.TINY
        unit = np.sqrt(shrinkage.group_means(information, group) / information).clip(
            None, _MOST_UNIT
        )
        start = np.full(len(score), _SHARED_VARIANCE)
        scaled = (gram * np.outer(unit, unit))[None], (score * unit)[None]
        # The Gram matrix overstates the evidence by the inflation, so the limit shrinks to match.
        most = most_shared_variance(basis, n_changes) / (inflation * unit**2)
        most = np.minimum(most, shrinkage.MOST_VARIANCE)
        variance = unit**2 * shrinkage.prior_variances(*scaled, group, threshold, start, 0.0, most)
        shared, covariance = shrinkage.posterior(gram, score, variance)
        self.n_fitted = (1 - np.diag(covariance) / variance).sum() / len(self.coef)
        return shared, covariance * np.sqrt(np.outer(inflation, inflation))

    def _own(
        self,
        rows: Array,
        residual: Array,
        gram: Array,
        score: Array,
        shared: Array,
        n_changes: Array,
    ) -> tuple[Array, Array, Array]:
        """The directions in which series differ, the variances along them, and the series' coefficients.

        A series may have more or less of each source's shared effect, and a plain effect of each input.
        """
        basis = self.design.basis
        source = basis.source_of
        matters = shared**2 * np.einsum("nkk->k", gram) > 1
        multipliers = shared * (source == np.unique(source[matters])[:, None])
        left = score - gram @ shared
        spread = (left**2 / (np.einsum("nkk->nk", gram) + shrinkage.TINY)).sum(axis=0)
        plain = np.flatnonzero(is_main(basis) & np.isin(source, basis.first_sources))
        plain = np.sort(plain[np.argsort(-spread[plain])[:MOST_DETAILED]])
        directions = np.r_[multipliers, np.eye(len(shared))[plain]]
        group = np.arange(len(directions))
        is_multiplier = group < len(multipliers)
        cluster = self.cluster + self.work.series * (self.cluster.max() + 1)
        threshold = shrinkage.design_effects(
            rows[:, :-1] @ directions.T, residual, cluster, group, 1.0
        )
        threshold *= np.where(is_multiplier, 1, 1 + (_MAIN_THRESHOLD - 1) / np.sqrt(len(gram)))
        threshold[~is_multiplier] *= strictness(n_changes[plain] / len(gram))
        start = np.where(is_multiplier, _MULTIPLIER_VARIANCE, _OWN_VARIANCE)
        along = directions @ gram @ directions.T, left @ directions.T
        most = most_own_variance(basis, directions)
        variance = shrinkage.prior_variances(*along, group, threshold, start, is_multiplier, most)
        return directions, variance, shared + shrinkage.posterior(*along, variance)[0] @ directions

    def _between_times(self, weight: Array) -> Array:
        """Regress the squared residuals on the ``variance_features``, with no negative slope.

        They are not whitened, for an effect is usually too large or too small for a whole occasion.
        """
        features = variance_features(self.design, self.coef)[0]
        x = np.vstack([features * weight, weight > 0])
        prior = np.where(np.arange(len(x)) < len(features) // 2, _RELATIVE_VARIANCE, 0.0)
        squares = x * x
        penalty = 1 + _PRIOR_TIMES * (squares**2).sum(axis=1) / (
            squares.sum(axis=1) + shrinkage.TINY
        )
        root = np.linalg.cholesky(x @ x.T + np.diag(penalty))
        found = np.minimum(weight * self.work.residual**2, _MOST_SQUARE * (1 + weight * self.extra))
        right = x @ found + penalty * prior
        slopes = optimize.nnls(root.T, np.linalg.solve(root, right))[0][:-1]
        self.extra = slopes @ features * (weight > 0)
        n_inputs = len(features) // 2
        n_occasions = [
            np.count_nonzero(np.bincount(self.cluster, own)) for own in features[n_inputs:]
        ]
        slopes[n_inputs:] += _RARE_VARIANCE / np.maximum(n_occasions, 1) ** 2
        return slopes
