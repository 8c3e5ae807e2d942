"""The rows of a fit's equations, as padded arrays, for estimates and inference beyond the stages."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._kernels import fitting
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.packing import Problem, pack_data, pack_problem
from sk_rminar._threads import map_blocks

_CELLS_AT_ONCE = 2_000_000
_COLLINEAR = 1e-9  # an eigenvalue of a correlation matrix below it counts as zero

Result = TypeVar("Result")


class Linearisation(NamedTuple):
    """A fit's rows, by series and point of its trimmed sample. All are 0 where it uses none."""

    times: Array  # how many rows each counts for
    y: Array
    mean: Array
    var: Array
    mean_weight: Array
    variance_weight: Array
    upper: Array
    slopes: Array  # of the mean: by series, parameter and point
    parts: Array  # of the variance, likewise
    starts: Array  # by series: the level before the sample, and the least divisor

    @property
    def used(self) -> Array:
        return self.times > 0

    @property
    def error(self) -> Array:
        return self.y - self.mean

    def bound(self, where: Array) -> Array | None:
        """The upper bounds at these used points; None if the model has none."""
        upper = self.upper[where]
        return np.rint(upper) if np.isfinite(upper).all() else None


def own_problem(fit: Fitted) -> Problem:
    """Pack the problem of each series alone, even if its parameters came from a pool."""
    return pack_problem(fit)._replace(bounds=fit.spec.bounds())


def linearise(
    fit: Fitted, trimmed: Batch, slopes: bool = True, problem: Problem | None = None
) -> Linearisation:
    """Evaluate the rows of a fit whose series are all modelled, with derivatives if ``slopes``."""
    n = len(fit)
    m = fit.spec.n_mean
    first = int(fitting.Column.N_COLUMNS)
    out = np.zeros((n, first + fit.spec.n_estimated * slopes, max(trimmed.length.max(), 1)))
    starts = np.zeros((n, 2))
    data = pack_data(fit, trimmed)
    fitting.linearise(problem or own_problem(fit), data, np.arange(n), fit, out, starts)
    columns = out[:, :first].swapaxes(0, 1)
    return Linearisation._make([*columns, out[:, first : first + m], out[:, first + m :], starts])


def effect_design(fit: Fitted, rows: Linearisation) -> tuple[Array, Array, Array]:
    """The places of the intercept and the effects, the mean's slopes in those over the rows'
    standard deviations, and those deviations."""
    spec = fit.spec
    first = [] if spec.dynamics.drifting else [0]
    places = np.array([*first, *range(spec.n_dynamic, spec.layout.calendar.stop)], dtype=np.int64)
    sd = np.sqrt(np.maximum(rows.var, fit.floor[:, None]))
    return places, rows.slopes[:, places] / sd[:, None], sd


def map_modelled(
    work: Callable[[Array, Fitted, Batch], Result], fit: Fitted, batch: Batch, n_jobs: int | None
) -> list[Result]:
    """Give ``work`` blocks of the modelled series whose rows fit in memory: their places, fit and
    trimmed sample."""
    trimmed = fit.trim(batch)
    chosen = np.flatnonzero(fit.modelled)
    width = fit.spec.n_estimated + int(fitting.Column.N_COLUMNS)
    cells = np.full(len(chosen), trimmed.length.max(initial=1) * width)

    def block(lo: int, hi: int) -> Result:
        return work(chosen[lo:hi], fit.take(chosen[lo:hi]), trimmed.take(chosen[lo:hi]))

    return map_blocks(block, cells, n_jobs, _CELLS_AT_ONCE)


def inverse_root(matrix: Array) -> Array:
    """The R for which R·matrix·Rᵀ is the identity, but for rows of zeros where there is no rank."""
    scale = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
    scale = np.where(scale > 0, scale, 1.0)[..., None, :]
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix / scale / scale.mT))
    return vectors.mT / scale / np.sqrt(np.where(values > _COLLINEAR, values, np.inf))[..., None]


def scaled_inverse(matrix: Array) -> Array:
    """The pseudo-inverse, whatever the units of the parameters."""
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    scale = np.where(scale > 0, scale, 1.0)
    outer = scale[..., None] * scale[..., None, :]
    return np.linalg.pinv(matrix / outer) / outer
