"""The direct forecaster's forecast: a mixture for each step, and a copula between them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import fingerprints, series_stats
from sk_rminar._forecast.bounded import upper_limits
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.predictive import Predictive, Request
from sk_rminar._kernels import direct
from sk_rminar._models.direct import paths
from sk_rminar._models.direct.filters import Cells
from sk_rminar._models.direct.fitted import DirectFit
from sk_rminar._models.direct.regression import with_rounding
from sk_rminar._spec.observations.base import COUNTED_PATHS
from sk_rminar._threads import map_blocks

_CELLS_AT_ONCE = 50_000
_WORK_PER_LAW = 200  # relative to a step of a recursive model
# Ranks among few draws would understate the dependence, so at least this many are made,
_LEAST_DRAWS = 1000
_MAX_DRAWN_CELLS = 20_000_000  # unless the horizon is very long


def _narrow_near(upper: Array, components: Array) -> None:
    """The least variance of a component is that of an unbounded count. It becomes a binomial's."""
    mean = components[..., 1]
    least = mean * direct.UNDERDISPERSION / (mean + direct.UNDERDISPERSION)
    share = (mean / np.maximum(upper, 1)[:, None]).clip(0, 1)
    components[..., 2] -= np.minimum(least, components[..., 2]) * share


@dataclass(eq=False)
class DirectPredictive(Predictive):
    request: Request
    fit: DirectFit
    upper: float | str | None = None

    @property
    def is_integer(self) -> Array:
        return self.fit.is_integer[self.request.owner]

    @property
    def _non_negative(self) -> Array:
        return self.fit.non_negative[self.request.owner]

    def take(self, cases: Array) -> "DirectPredictive":
        series, request = self.request.take(cases)
        part = DirectPredictive(request, self.fit.take(series), self.upper)
        if "components" in vars(self):
            part.components = self.components[cases]
        return part

    # Marginal laws

    def _origins(self, series: Array, position: Array) -> Array:
        """In the sample a forecast is one step ahead; but the first value has only itself to go by."""
        known = np.repeat(self.request.known, self.steps.shape[1])
        if self.steps.min() >= 1:
            return known
        first = series_stats(
            self.fit.filters.scaling.adjusted_batch(self.request.batch)
        ).leading_gaps
        return np.where(position < 0, 0, np.minimum(np.maximum(position, first[series] + 1), known))

    def _check_exposure(self) -> None:
        column = self.fit.filters.scaling.exposure
        future = self.request.future
        if column is not None and future is not None and (future[..., column] < 0).any():
            name = self.request.batch.context.regressors[column]
            least = np.nanmin(future[..., column])
            raise ValueError(
                f"The future exposure {name!r} has a negative value ({least:g}). "
                "Use 0 where nothing can be counted."
            )

    @cached_property
    def components(self) -> Array:
        """By case, step and component: its weight, mean and variance."""
        self._check_exposure()
        request = self.request
        filters = self.fit.filters
        scaling = self.fit.filters.scaling
        series = np.repeat(request.owner, self.steps.shape[1]).astype(np.int64)
        position = (request.known[:, None] + self.steps - 1).ravel().astype(np.int64)
        given = scaling.known(request.batch, series, position, request.future)
        factor = np.ones(len(series)) if scaling.signed else given.factor
        cells = Cells(series, self._origins(series, position).astype(np.int64), position, factor)
        out = filters.components(request.batch, cells, self.fit.weights.widened, request.n_jobs)
        out[..., 1] /= scaling.unit[series, None]
        out[..., 2] /= scaling.unit[series, None] ** 2
        if scaling.signed:  # as for a sum of so many independent units
            out[..., 1] += given.offset[:, None]
            out[..., 1:] *= given.factor[:, None, None]
            out[self.fit.is_integer[series]] = with_rounding(out[self.fit.is_integer[series]])
        if self.upper is not None:
            limit = upper_limits(self.upper, request.batch, series, position, request.future)
            _narrow_near(limit, out)
        out[given.factor == 0] = [1 / out.shape[1], 0, 0]
        return out.reshape(*self.steps.shape, -1, 3)

    def mean(self) -> Array:
        return np.einsum("csk,csk->cs", self.components[..., 0], self.components[..., 1])

    def var(self) -> Array:
        return np.concatenate([law.var for law in map(self._law, self._blocks())]).reshape(
            self.steps.shape
        )

    def _blocks(self) -> list[slice]:
        size = max(_CELLS_AT_ONCE // self.steps.shape[1], 1)
        return [slice(first, first + size) for first in range(0, len(self.steps), size)]

    def _law(self, cases: slice) -> Law:
        parts = self.components[cases]
        known = ~np.isnan(parts[..., 0, 1])
        width = parts.shape[1]
        owner = self.request.owner[cases]
        supports = (
            np.repeat(flags[owner], width) for flags in (self.fit.non_negative, self.fit.is_integer)
        )
        return Law.of_runs(known.ravel() * parts.shape[2], parts[known].reshape(-1, 3), *supports)

    def law(self) -> Law:
        return self._law(slice(None))

    def quantiles(self, levels: Array, tolerance: float = 0.0) -> Array:
        n, width = self.components.shape[:2]

        def work(lo: int, hi: int) -> Array:
            found = self._law(slice(lo, hi)).quantiles(levels, tolerance)
            return found.reshape(hi - lo, width, len(levels))

        cost = np.full(n, width * _WORK_PER_LAW)
        most = _WORK_PER_LAW * _CELLS_AT_ONCE
        return np.concatenate(map_blocks(work, cost, self.request.n_jobs, most))

    # Joint laws

    @cached_property
    def _seeds(self) -> Array:
        """By case, from the values up to its origin alone."""
        request = self.request
        return fingerprints(
            request.batch.take(request.owner).window(0, request.known), request.seed
        )

    def _generator(self, case: int) -> np.random.Generator:
        return np.random.default_rng([self._seeds[case], 1])

    def _affordable(self, n_draws: int) -> int:
        return min(n_draws, max(_MAX_DRAWN_CELLS // self.steps.shape[1], 2))

    def _draws(self, case: int, n: int) -> Array:
        """By step and path. Path j of every series belongs to one future of the panel."""
        own = self._generator(case)
        shared = np.random.default_rng(self.request.seed)
        order = paths.ranks(self.fit.weights.copula.scores(self.steps[case], n, own, shared))
        draws = paths.sorted_draws(self._law(slice(case, case + 1)), n, own)
        return np.take_along_axis(draws, order, axis=1)

    def paths(self, n_paths: int) -> Array:
        n = max(n_paths, self._affordable(_LEAST_DRAWS))
        return np.stack([self._draws(case, n)[:, :n_paths] for case in range(len(self.steps))])

    def _map_even_draws(self, summarise: Callable[[Law, Array], Array]) -> list[Array]:
        """Of each case on its own, so that cases with the same steps can share their scores."""
        n = self._affordable(min(self.request.max_paths or COUNTED_PATHS, COUNTED_PATHS))
        n_cases, width = self.components.shape[:2]

        def work(lo: int, hi: int) -> list[Array]:
            out = []
            places = np.zeros(0, dtype=np.int64)
            for case in range(lo, hi):
                if case == lo or (self.steps[case] != self.steps[case - 1]).any():
                    rng = np.random.default_rng(self.request.seed)
                    scores = self.fit.weights.copula.scores(self.steps[case], n, rng, rng)
                    places = paths.ranks(scores) + n * np.arange(width)[:, None]
                law = self._law(slice(case, case + 1))
                draws = paths.even_draws(law, n, self._generator(case)).take(places)
                out.append(summarise(law, draws))
            return out

        blocks = map_blocks(work, np.full(n_cases, n * width), self.request.n_jobs, 1e9)
        return [found for block in blocks for found in block]

    def covariances(self) -> Array:
        def scaled(law: Law, draws: Array) -> Array:
            draws = draws - draws.mean(axis=1, keepdims=True)
            size = np.sqrt((draws**2).sum(axis=1))
            draws *= (np.sqrt(law.var) / np.where(size > 0, size, 1.0))[:, None]
            matrix = draws @ draws.T
            np.fill_diagonal(matrix, law.var)
            return matrix

        return np.stack(self._map_even_draws(scaled))

    def total(self) -> Law:
        if self.steps.shape[1] == 1:
            return self.law()

        def condensed(law: Law, draws: Array) -> Array:
            mean = law.mean.sum()
            non_negative = bool(law.non_negative[0])
            if np.isnan(mean):
                return np.zeros((0, 3))
            least = max(law.var.sum(), mean if non_negative and law.is_integer[0] else 0.0)
            return paths.condense(draws.sum(axis=0), mean, least, non_negative)

        found = self._map_even_draws(condensed)
        counts = np.array([len(rows) for rows in found])
        return Law.of_runs(counts, np.concatenate(found), self._non_negative, self.is_integer)
