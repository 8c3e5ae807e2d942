"""Everything that can be asked of the future, or the past, of a fitted batch."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import map_blocks
from sk_rminar._data.batch import Batch, frozen
from sk_rminar.estimation._filter import run_filter
from sk_rminar.estimation._fitted import Fitted, Status
from sk_rminar.estimation._workspace import workspace
from sk_rminar.prediction import _paths
from sk_rminar.prediction._inputs import exact_laws, factor_tables, impossible_inputs, lag_values
from sk_rminar.prediction._law import Law
from sk_rminar.prediction._moments import Moments, forecast_moments, uncertainty
from sk_rminar.prediction._summaries import MAX_COMPONENTS
from sk_rminar.process._convolution import OPERATORS

# Averaging one-step laws over paths needs far fewer of them than counting draws.
SMOOTH_PATHS, DRAWN_PATHS = 500, 4000
# Two moments describe a step well while its conditional variance varies by less than this share.
# An empirical shape also needs the step's own shock to dominate.
_MAX_SWAY, _MAX_INHERITED = 0.3, 0.5
# The two-moment law enters an empirical shape with the weight of this many residuals.
_SHAPE_PRIOR = 4.0


def shape_components(histogram: Array) -> Array:
    """Rows (weight, mean, variance) of residual histograms, moved to mean 0."""
    count, total, squares = np.moveaxis(histogram, -1, 0)
    centre = total / np.maximum(count, 1)
    n = count.sum(axis=1, keepdims=True)
    offset = total.sum(axis=1, keepdims=True) / np.maximum(n, 1)
    width = np.maximum(squares / np.maximum(count, 1) - centre**2, 0) + 1e-4 * (1 + centre**2)
    bins = np.stack([count / (n + _SHAPE_PRIOR), centre - offset, width], axis=-1)
    prior = np.stack([_SHAPE_PRIOR / (n + _SHAPE_PRIOR), 0 * n, 0 * n + 1], axis=-1)
    return np.concatenate([bins, prior], axis=1)


@dataclass
class Forecast:
    """Forecasts of ``steps[i, j]`` after the end of series ``i``; 0 or less is in the sample.

    ``future`` holds the regressors of every step up to the furthest.
    """

    fit: Fitted
    batch: Batch
    steps: Array
    future: Array | None = None
    seed: int = 0
    n_jobs: int | None = None

    def take(self, rows: Array | slice) -> "Forecast":
        future = None if self.future is None else self.future[rows]
        return Forecast(
            self.fit.take(rows), self.batch.take(rows), self.steps[rows], future, self.seed
        )

    @cached_property
    def horizon(self) -> int:
        return max(int(self.steps.max()), 1)

    @cached_property
    def _ahead(self) -> Moments:
        return self._moments()

    def _moments(self, summed: Array | None = None, covariances: bool = False) -> Moments:
        args = (self.fit, self.batch, self.horizon, self.future, self.n_jobs)
        return forecast_moments(*args, summed, covariances)

    @cached_property
    def _by_step(self) -> tuple[Array, Array]:
        mean, var = self._ahead.mean, self._ahead.var
        if self.fit.model.log_link:  # beyond one step it has no closed form
            rows = np.flatnonzero(self.fit.status != Status.EMPTY)
            wanted = self._marks(self.steps > 0) & (self._ahead.inherited > 0)
            self._simulate(rows, wanted, _paths.MOMENTS, DRAWN_PATHS, mean, var)
        return mean, var

    def _pick(self, by_step: Array) -> Array:
        return np.take_along_axis(by_step, np.maximum(self.steps, 1) - 1, axis=1)

    def _marks(self, cells: Array) -> Array:
        marks = np.zeros((len(self.fit), self.horizon), dtype=bool)
        marks[np.nonzero(cells)[0], self.steps[cells] - 1] = True
        return marks

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance of each cell."""
        mean, var = (self._pick(by_step) for by_step in self._by_step)
        length = self.fit.trim(self.batch).length
        past = (self.steps <= 0) & (length > 0)[:, None]
        if past.any():
            seen = run_filter(self.fit, self.batch, self.n_jobs)
            place = (np.cumsum(length) - length)[:, None] + np.maximum(
                length[:, None] - 1 + self.steps, 0
            )
            factor, share = uncertainty(self.fit)
            mean[past] = seen.mean[place[past]]
            var[past] = (seen.var * (factor * (1 + share))[seen.series])[place[past]]
        return mean, np.where(np.isnan(mean), np.nan, var)

    def mean(self) -> Array:
        """``moments[0]``, where possible without paying for the variances."""
        if self.fit.model.log_link or self.steps.min() < 1:
            return self.moments[0]
        noiseless = replace(self.fit, basis=np.zeros_like(self.fit.basis))
        return self._pick(
            forecast_moments(noiseless, self.batch, self.horizon, self.future, self.n_jobs).mean
        )

    def covariances(self) -> Array:
        """By series, the covariance matrix of its steps, which must lie ahead."""
        if self.fit.model.log_link:
            paths = [self.take(slice(i, i + 1)).paths(DRAWN_PATHS) for i in range(len(self.fit))]
            linked = np.array([np.atleast_2d(np.corrcoef(p, rowvar=False)) for p in paths])
            sd = np.sqrt(self.moments[1])
            return np.nan_to_num(linked) * sd[:, :, None] * sd[:, None, :]
        at, rows = self.steps - 1, np.arange(len(self.fit))[:, None, None]
        return self._moments(covariances=True).cov[rows, at[:, :, None], at[:, None, :]]

    @cached_property
    def mode(self) -> Array:
        """How each series' steps are drawn; two moments where the chosen way is closed to it."""
        fit, mode = self.fit, np.full(len(self.fit), _paths.MOMENT)
        if fit.model.distribution == "empirical":
            mode[fit.modelled] = _paths.EMPIRICAL
        if fit.model.distribution == "structural":
            mode[fit.modelled & fit.whole & ~impossible_inputs(fit).any(axis=1)] = _paths.STRUCTURAL
        return mode

    @cached_property
    def _source(self) -> _paths.Source:
        fit, batch = self.fit, self.fit.trim(self.batch)
        structural = fit.model.distribution == "structural"
        return _paths.Source(
            fit.theta,
            fit.basis * uncertainty(fit)[0][:, None],
            fit.init,
            self._ahead.intercept_var,
            fit.whole,
            self.mode,
            _paths.series_seeds(frozen(batch.values), batch.start, batch.stop, self.seed),
            factor_tables(fit) if structural else np.zeros((len(fit), 0, 4)),
            fit.error_var.copy(),
            np.zeros((1, 0, 3)) if fit.shape is None else shape_components(fit.shape),
            OPERATORS.index(fit.model.operator),
        )

    def _simulate(
        self, rows: Array, wanted: Array, task: int, n_paths: int, mean: Array, var: Array
    ) -> tuple[Array, Array]:
        """``(counts, output)`` of the paths kernel for these series."""
        rows = rows[wanted[rows].any(axis=1)]
        if not len(rows):
            return np.zeros(0, dtype=np.int64), np.zeros((0, 3))
        batch, source = self.fit.trim(self.batch), self._source
        data = self.fit.pack(batch, self.horizon, self.future)

        def work(lo: int, hi: int) -> tuple[Array, Array]:
            chosen = rows[lo:hi]
            n_laws = len(chosen) if task == _paths.TOTAL else int(wanted[chosen].sum())
            room = n_laws * (MAX_COMPONENTS + 1) * (task != _paths.MOMENTS)
            out = np.empty((n_laws, n_paths) if task == _paths.DRAWS else (room, 3))
            counts = np.zeros(n_laws, dtype=np.int64)
            space = workspace(self.fit.model, batch.length[chosen].max() + self.horizon)
            _paths.simulate(
                *space, data, source, chosen, wanted, task, n_paths, mean, var, out, counts
            )
            return counts, out if task == _paths.DRAWS else out[: counts.sum()].copy()

        blocks = map_blocks(work, np.full(len(rows), self.horizon * n_paths), self.n_jobs)
        return np.concatenate([b[0] for b in blocks]), np.concatenate([b[1] for b in blocks])

    def paths(self, n_paths: int) -> Array:
        """Draws for the first series: paths by steps, which must increase and lie ahead."""
        rows, marks = np.zeros(1, dtype=np.int64), self._marks(self.steps > 0)
        return self._simulate(rows, marks, _paths.DRAWS, n_paths, *self._ahead[:2])[1].T

    def law(self) -> Law:
        """The law of every cell, row by row. A series' steps must increase."""
        fit, mode = self.fit, self.mode
        mean, var = self.moments
        cells = np.arange(mean.size).reshape(mean.shape)
        pending, pieces = ~np.isnan(mean), []
        if (mode == _paths.STRUCTURAL).any():
            series, column = np.nonzero(
                pending & (mode == _paths.STRUCTURAL)[:, None] & (self.steps <= 1)
            )
            batch = fit.trim(self.batch)
            x, usable = lag_values(
                fit, batch, series, batch.length[series] - 1 + self.steps[series, column]
            )
            series, column = series[usable], column[usable]
            counts, atoms = exact_laws(fit, series, x[usable])
            pieces.append((np.repeat(cells[series, column], counts), atoms))
            listed = series[counts > 0], column[counts > 0]
            pending[listed] = False
            # A trace of the two-moment law keeps the log score finite beyond the table's end.
            trace = np.column_stack([np.full(len(listed[0]), 1e-15), mean[listed], var[listed]])
            pieces.append((cells[listed], trace))

        varied = ~(self._pick(self._ahead.sway) <= _MAX_SWAY)
        mixed = varied | ~(self._pick(self._ahead.inherited) <= _MAX_INHERITED)
        for way, needs_paths in enumerate((varied, np.True_, mixed)):
            drawn = pending & needs_paths & (self.steps > 0) & (mode == way)[:, None]
            if drawn.any():
                n_paths = SMOOTH_PATHS if way == _paths.MOMENT else DRAWN_PATHS
                rows, marks = np.arange(len(fit)), self._marks(drawn)
                counts, parts = self._simulate(rows, marks, _paths.LAWS, n_paths, *self._by_step)
                pieces.append((np.repeat(cells[drawn], counts), parts))
                pending[drawn] = counts == 0

        shaped = pending & (mode == _paths.EMPIRICAL)[:, None]
        if shaped.any():
            pieces.append(
                self._shaped(cells[shaped], np.nonzero(shaped)[0], mean[shaped], var[shaped])
            )
        plain = pending & ~shaped
        pieces.append(
            (cells[plain], np.column_stack([np.ones(plain.sum()), mean[plain], var[plain]]))
        )
        owner, parts = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
        return Law.mix(
            owner, parts, *(np.repeat(a, mean.shape[1]) for a in (fit.positive, fit.whole))
        )

    def _shaped(self, cells: Array, series: Array, mean: Array, var: Array) -> tuple[Array, Array]:
        """The residuals' shape at each cell's own mean and variance."""
        shapes = self._source.shapes
        weight, z, width = np.moveaxis(shapes[np.minimum(series, len(shapes) - 1)], -1, 0)
        centre, positive = mean[:, None] + np.sqrt(var)[:, None] * z, self.fit.positive[series]
        kept = (weight * np.maximum(centre, 0)).sum(axis=1)
        ratio = np.divide(mean, kept, out=np.ones_like(mean), where=positive & (kept > 0))[:, None]
        parts = np.stack([weight, ratio * centre, ratio**2 * var[:, None] * width], axis=-1)
        return cells[np.nonzero(weight)[0]], parts[weight > 0]

    def quantiles(self, levels: Array) -> Array:
        """By series, step and level. The laws are built and dropped a block at a time."""

        def work(lo: int, hi: int) -> Array:
            block = self if hi - lo == len(self.fit) else self.take(slice(lo, hi))
            return block.law().quantiles(levels).reshape(hi - lo, -1, len(levels))

        cost = np.full(len(self.fit), max(self.steps.shape[1], self.horizon) * 200)
        return np.concatenate(map_blocks(work, cost, self.n_jobs))

    def total(self) -> Law:
        """By series, the law of the sum over its steps, which must lie ahead."""
        if self.steps.shape[1] == 1:
            return self.law()
        fit, marks = self.fit, self._marks(self.steps > 0)
        mean = self.moments[0].sum(axis=1)
        if fit.model.log_link:
            var = self.covariances().sum(axis=(1, 2))
        else:
            var = self._moments(summed=marks).total_var
        rows = np.flatnonzero(~np.isnan(mean))
        exact = mean[:, None].copy(), var[:, None].copy()
        counts, parts = self._simulate(rows, marks, _paths.TOTAL, DRAWN_PATHS, *exact)
        return Law.mix(np.repeat(rows, counts), parts, fit.positive, fit.whole)
