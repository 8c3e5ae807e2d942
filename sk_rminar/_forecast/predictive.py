"""What can be asked of a forecast, and the answers that follow from its laws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, fingerprints
from sk_rminar._forecast.copula import arrange, cholesky_scores
from sk_rminar._forecast.law import Law
from sk_rminar._forecast.stages import level_only
from sk_rminar._spec.observations.base import COUNTED_PATHS
from sk_rminar._threads import map_blocks

_CELLS_AT_ONCE = 20_000  # whose laws are held together; a simulated one takes about 1 kB
_CELLS_SIMULATED = 250  # whose paths are held together, and so stay in the processor's cache
_WORK_PER_CELL = 200  # of finding its quantiles, relative to one step of a recursion
_LEAST_DRAWS = 1000  # ranks among fewer would understate the dependence,
_MAX_DRAWN_CELLS = 20_000_000  # but a very long horizon cannot afford as many
_MAX_CHOLESKY = 1000  # steps: the factor's cost grows with their cube

T = TypeVar("T")
# From a request and a number of paths to standard normal noise by case, step and path. It is
# independent from step to step, and may be correlated between series.
Noise = Callable[["Request", int], Array]


@dataclass(frozen=True, eq=False)
class Request:
    """Which forecasts are wanted.

    Case ``c`` is a forecast of series ``owner[c]`` from its first ``known[c]`` points. A series'
    cases stand together, earliest first. Steps increase, and 0 or less is in the sample.
    Regressors come from the batch as far as it goes, and then from ``future``.
    """

    batch: Batch
    owner: Array
    known: Array
    steps: Array  # by case
    future: Array | None = None  # by series, step after the batch's end, and column
    seed: int = 0
    n_jobs: int | None = None
    max_paths: int | None = None  # simulates every law with at most this many
    follows_shifts: bool = True  # lets a recursive model correct its intercept

    @classmethod
    def from_ends(
        cls,
        batch: Batch,
        steps: Array,
        future: Array | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> Self:
        """One case for each series, from all its points."""
        return cls(batch, np.arange(len(batch)), batch.length, steps, future, seed, n_jobs)

    def __len__(self) -> int:
        return len(self.owner)

    def take(self, cases: Array | slice) -> tuple[Array, Self]:
        """``(series, request)``: these cases, over just the series that they need."""
        owner = self.owner[cases]
        is_first = np.diff(owner, prepend=-1) != 0
        series = owner[is_first]
        return series, replace(
            self,
            batch=self.batch.take(series),
            owner=np.cumsum(is_first) - 1,
            known=self.known[cases],
            steps=self.steps[cases],
            future=None if self.future is None else self.future[series],
        )

    @property
    def corrects_intercepts(self) -> bool:
        """Rough forecasts do not, since they are made to judge the models themselves."""
        return self.follows_shifts and not self.max_paths

    @property
    def history(self) -> Batch:
        """By case, the points that its forecast may use."""
        return self.batch.take(self.owner).window(0, self.known)

    @property
    def positions(self) -> Array:
        """By case and step, the place in its series of the point that is forecast."""
        return self.known[:, None] + self.steps - 1

    def generators(self, stream: int) -> list[np.random.Generator]:
        """By case, a generator that depends on its own history alone. Each use has its ``stream``."""
        seeds = fingerprints(self.history, self.seed)
        return [np.random.default_rng([seed, stream]) for seed in seeds]


def independent_noise(request: Request, n_paths: int) -> Array:
    shape = (request.steps.shape[1], n_paths)
    return np.stack([rng.standard_normal(shape) for rng in request.generators(0)])


class Predictive(ABC):
    """A forecast. Results are by case and step; a *cell* is one step of one case, row by row.

    A model gives the means, the marginal laws, and the dependence between steps: either
    ``correlate``, or ``covariances`` and ``paths``. The rest follows, unless the model overrides it
    with something exact.
    """

    request: Request

    @property
    def steps(self) -> Array:
        return self.request.steps

    @property
    @abstractmethod
    def is_integer(self) -> Array:
        """By case, whether its values are whole numbers."""

    @abstractmethod
    def take(self, cases: Array) -> "Predictive":
        """The forecast of these increasing cases."""

    @abstractmethod
    def mean(self) -> Array: ...

    @abstractmethod
    def law(self) -> Law:
        """The marginal law of every cell."""

    def stages(self) -> Array:
        """By case, step ahead and stage, the mean as its components come in. See ``stages``."""
        return level_only(self.mean(), self.request.batch)

    def map_cases(
        self, answer: Callable[["Predictive"], T], block_size: int = _CELLS_AT_ONCE
    ) -> list[T]:
        """The answers of blocks of about so many cells, which run on threads."""
        n_cases, width = self.steps.shape

        def work(lo: int, hi: int) -> T:
            block = self.take(np.arange(lo, hi)) if hi - lo < n_cases else self
            with np.errstate(over="ignore", invalid="ignore"):  # callers report what is not finite
                return answer(block)

        cost = np.full(n_cases, width * _WORK_PER_CELL)
        return map_blocks(work, cost, self.request.n_jobs, block_size * _WORK_PER_CELL)

    def var(self) -> Array:
        by_cell = self.map_cases(lambda block: block.law().var)
        return np.concatenate(by_cell).reshape(self.steps.shape)

    def quantiles(self, levels: Array, tolerance: float = 0.0) -> Array:
        """By case, step and level. The ``tolerance`` is that of ``Law.quantiles``."""
        by_cell = self.map_cases(lambda block: block.law().quantiles(levels, tolerance))
        return np.concatenate(by_cell).reshape(*self.steps.shape, len(levels))

    # Joint laws, of steps that lie ahead

    def correlate(self, noise: Array) -> Array:
        """Turn noise by case, step and path into normal scores that are correlated as the steps are."""
        if self.steps.shape[1] <= _MAX_CHOLESKY:
            return cholesky_scores(self.covariances(), noise)
        return arrange(np.sort(noise), self.paths(noise.shape[-1]))

    def scores(self, n_paths: int, noise: Noise) -> Array:
        """By case, step and path, numbers whose ranks are those of the paths."""
        return self.correlate(noise(self.request, n_paths))

    def _affordable(self, n_paths: int) -> int:
        return min(n_paths, max(_MAX_DRAWN_CELLS // self.steps.shape[1], 2))

    def paths(self, n_paths: int, noise: Noise = independent_noise) -> Array:
        """Draws by case, step and path. A model that simulates its own process needs no ``noise``."""
        n_draws = max(n_paths, self._affordable(_LEAST_DRAWS))
        laws = self._laws_by_case()
        pairs = zip(laws, self.request.generators(1), strict=True)
        draws = np.stack([np.sort(law.sample(n_draws, rng)) for law, rng in pairs])
        return arrange(draws, self.scores(n_draws, noise))[..., :n_paths]

    def _laws_by_case(self) -> list[Law]:
        law = self.law()
        return [law.take(cells) for cells in np.arange(len(law)).reshape(self.steps.shape)]

    def stratified_paths(self) -> Array:
        """Paths for estimating sums and covariances, with less noise than independent ones."""
        n_paths = self._affordable(min(self.request.max_paths or COUNTED_PATHS, COUNTED_PATHS))
        pairs = zip(self._laws_by_case(), self.request.generators(1), strict=True)
        draws = np.stack([law.stratified_sample(n_paths, rng) for law, rng in pairs])
        return np.take_along_axis(draws, self.ranks(n_paths), axis=-1)

    def ranks(self, n_paths: int) -> Array:
        """By case, step and path, the rank of its value. Series need not be independent."""
        return arrange(np.arange(n_paths), self.scores(n_paths, independent_noise))

    def covariances(self) -> Array:
        """By case, the covariance matrix of its steps."""

        def estimate(block: Predictive) -> Array:
            paths = block.stratified_paths()
            paths -= paths.mean(axis=-1, keepdims=True)
            return with_variances(paths @ paths.mT, block.var())

        return np.concatenate(self.map_cases(estimate, _CELLS_SIMULATED))

    def total(self) -> Law:
        """By case, the law of the sum over its steps."""
        if self.steps.shape[1] == 1:
            return self.law()
        laws = self.map_cases(_simulated_total, _CELLS_SIMULATED)
        return Law.join(laws, np.arange(len(self.request)))


def _simulated_total(block: Predictive) -> Law:
    law = block.law()
    width = block.steps.shape[1]
    totals = block.stratified_paths().sum(axis=1)
    mean = law.mean.reshape(-1, width).sum(axis=1)
    # Rare large values are missing from the draws, but not from the steps' own variances.
    var = np.maximum(totals.var(axis=1), law.var.reshape(-1, width).sum(axis=1))
    return Law.from_draws(totals, mean, var, law.non_negative[::width], law.is_integer[::width])


def with_variances(covariances: Array, var: Array) -> Array:
    """Rescale covariance matrices to these variances, keeping their correlations."""
    old_sd = np.sqrt(np.einsum("cii->ci", covariances))
    ratio = np.sqrt(var) / np.where(old_sd > 0, old_sd, np.inf)
    out = covariances * ratio[:, :, None] * ratio[:, None]
    np.einsum("cii->ci", out)[:] = var
    return out


def gather(rows: Sequence[Array], values: Sequence[Array]) -> Array:
    """Put the parts' values back in order. Together the parts have every row once."""
    if len(rows) == 1:
        return values[0]
    return np.concatenate(values)[np.argsort(np.concatenate(rows))]
