"""The forecast of a recursive model: exact moments, and laws from those, convolutions or paths."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array, check_cells, check_memory
from sk_rminar._data.batch import fingerprints
from sk_rminar._forecast.law import Law, Piece
from sk_rminar._forecast.predictive import Noise, Predictive, Request, independent_noise
from sk_rminar._kernels import forecasting
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.inputs import (
    Inputs,
    exact_laws,
    impossible_inputs,
    lag_values,
)
from sk_rminar._models.recursive.fitting.packing import Cases, pack_cases
from sk_rminar._models.recursive.fitting.sample import run_filter
from sk_rminar._models.recursive.forecasting.explanation import recursive_stages
from sk_rminar._models.recursive.forecasting.repair import refutes_thinning, shaped_components
from sk_rminar._models.recursive.forecasting.safeguards import Safeguards
from sk_rminar._models.recursive.forecasting.uncertainty import (
    Uncertainty,
    absorb_in_intercept,
    error_directions,
)
from sk_rminar._spec.observations import Observation, TwoMoment, shape_parts
from sk_rminar._spec.observations.base import COUNTED_PATHS
from sk_rminar._spec.observations.outliers import Reshaped
from sk_rminar._spec.observations.zeros import ZeroInflated, zeros_and_rest
from sk_rminar._threads import map_blocks
from sk_rminar._warnings import warn

# The weight of the two-moment law, which keeps the log score finite beyond an exact table's end.
_TRACE = 1e-15
# A thinning's law has no gaps, so beyond this standard deviation it is smooth and costly to list.
_WIDEST_LISTED = 20.0
# Simulated means: the paths, and the standard error that suffices, relative to the mean or to 1.
_MOMENT_PATHS = ((COUNTED_PATHS, 0.04), (25 * COUNTED_PATHS, 0.05))
_STEPS_AT_ONCE = 1000  # of paths that are only summed
_NUDGE = 1e-4  # in standard errors, of a forward difference
# Of a mean: an effect that only zeros inform has an error without bound.
_MAX_RELATIVE_VARIANCE = 1.0
_MIXTURE_BYTES = 1000  # of a simulated law with its working copies, as a rule


class Moments(NamedTuple):
    """Exact forecast moments, by case and step; the last three are by case."""

    mean: Array
    var: Array
    variation: Array  # coefficient of variation, over paths, of the step's conditional variance
    inherited: Array  # share of the variance that comes from earlier steps
    intercept_var: Array
    total_var: Array | None
    cov: Array | None


class SimulatorInputs(NamedTuple):
    """What the simulator needs beyond the cases."""

    sampler: Array
    is_integer: Array
    structure: Inputs
    shapes: Array
    uncertainty: Uncertainty
    seed: Array
    intercept_var: Array
    loadings: Array


@dataclass(eq=False)
class RecursivePredictive(Predictive):
    """The forecast of a ``Fitted`` model, under its ``Safeguards``."""

    request: Request
    fit: Fitted
    uncorrected: Fitted | None = None  # for the steps in the sample, if ``fit`` is a correction

    @property
    def is_integer(self) -> Array:
        return self.fit.is_integer[self.request.owner]

    @property
    def _non_negative(self) -> Array:
        return self.fit.non_negative[self.request.owner]

    def take(self, cases: Array | slice) -> "RecursivePredictive":
        series, request = self.request.take(cases)
        uncorrected = self.uncorrected and self.uncorrected.take(series)
        return RecursivePredictive(request, self.fit.take(series), uncorrected)

    # Moments

    @cached_property
    def _safeguards(self) -> Safeguards:
        return Safeguards(self.fit, self.request.batch, self.request.n_jobs, not self.uncorrected)

    @cached_property
    def _cases(self) -> Cases:
        """The kernels' input, with the fit's own variances, which is all that means need."""
        fit = self._safeguards.floored
        request = self.request
        known = np.maximum(request.known - fit.skip[request.owner], 0)
        by_case = (request.owner, known, request.steps, request.future)
        return pack_cases(fit, fit.trim(request.batch), self._safeguards.floors, *by_case)

    @cached_property
    def _guarded_cases(self) -> Cases:
        guards = self._safeguards
        return self._cases._replace(basis=guards.guarded.basis, lasting_share=guards.lasting_share)

    @cached_property
    def _reach(self) -> Array:
        """By case, the points up to its last step."""
        return self._cases.known + np.maximum(self.steps[:, -1], 1)

    def _over_cases(
        self, kernel: Callable[..., None], cases: Cases, cost: Array, *outputs: Any
    ) -> None:
        reach = self._reach
        has_state = bool(self.fit.spec.dynamics.feedback) or self.fit.spec.variance.garch
        replayed = (np.diff(cases.owner, prepend=-1) != 0) * has_state

        def work(lo: int, hi: int) -> None:
            kernel(cases, lo, hi, reach[lo:hi].max(), *outputs)

        map_blocks(work, cost + replayed * cases.known + 30, self.request.n_jobs)

    @cached_property
    @np.errstate(all="ignore")
    def _loadings(self) -> Array:
        """By case, step from 1 on and error of the effects, how far it moves the mean.

        For a series that cannot be negative that is a share of the mean.
        """
        guards = self._safeguards
        if self.uncorrected and (self.fit.spec.regressors.names or self.fit.spec.centred.any()):
            guards = Safeguards(self.uncorrected, guards.batch, guards.n_jobs)
        given = (guards.batch, guards.uncertainty, guards.widening, guards.n_jobs)
        directions = error_directions(guards.fit, *given)
        last = np.maximum(self.steps[:, -1:], 1)
        if not directions.size:
            return np.zeros((len(last), 1, 0))
        if self.uncorrected:
            absorb_in_intercept(directions, self.fit, guards.batch, guards.n_jobs)
        check_cells(float(len(last) * last.max() * directions.shape[1]), "The effects' errors")
        every = self._cases._replace(steps=np.minimum(np.arange(1, last.max() + 1), last))
        means = np.empty((1 + directions.shape[1], *every.steps.shape))
        for change, out in zip([0.0, *directions.swapaxes(0, 1)], means, strict=True):
            cases = every._replace(theta=every.theta + _NUDGE * change)
            self._over_cases(forecasting.forecast_means, cases, last[:, 0], out)
        slopes = np.moveaxis(means[1:] - means[0], 0, -1) / _NUDGE
        shares = slopes / means[0, ..., None]
        excess = (shares**2).sum(axis=2, keepdims=True) / _MAX_RELATIVE_VARIANCE
        shares /= np.sqrt(np.maximum(excess, 1))
        found = np.where(self._non_negative[:, None, None], shares, slopes)
        return np.ascontiguousarray(np.where(np.isfinite(found), found, 0.0))

    @np.errstate(over="ignore", invalid="ignore")
    def _add_effect_errors(self, out: Moments) -> None:
        ahead = np.maximum(self.steps - 1, 0)[..., None]
        unit = np.where(self._non_negative[:, None], out.mean, self.steps > 0)
        moves = np.nan_to_num(np.take_along_axis(self._loadings, ahead, axis=1) * unit[..., None])
        out.var[:] += (moves**2).sum(axis=2)
        if out.total_var is not None:
            out.total_var[:] += (moves.sum(axis=1) ** 2).sum(axis=1)
        if out.cov is not None:
            out.cov[:] += moves @ moves.mT

    def _path_loadings(self) -> Array:
        """The ``_loadings`` of the paths, whose log-normal factors have the same variances."""
        variance = (self._loadings**2).sum(axis=2, keepdims=True)
        shrinks = self._non_negative[:, None, None] & (variance > 0)
        ratio = np.divide(np.log1p(variance), variance, out=np.ones(variance.shape), where=shrinks)
        return self._loadings * np.sqrt(ratio)

    def _propagate(self, total: bool = False, covariances: bool = False) -> Moments:
        n, width = self.steps.shape
        total_var = np.zeros(n) if total else None
        cov = np.zeros((n, width, width)) if covariances else None
        out = Moments._make([*np.zeros((4, n, width)), np.zeros(n), total_var, cov])
        cost = np.maximum(self.steps[:, -1], 1.0) ** 2
        errors = self._safeguards.uncertainty
        self._over_cases(forecasting.forecast_moments, self._guarded_cases, cost, errors, out)
        if self._loadings.size:
            self._add_effect_errors(out)
        return out

    @cached_property
    def _ahead(self) -> Moments:
        return self._propagate()

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        mean = self._ahead.mean
        var = self._ahead.var
        if self.fit.spec.dynamics.log_link:  # beyond one step it has no closed form
            self._simulate_moments(mean, var)
        if self.steps[:, 0].min() < 1:
            self._fill_in_sample(mean, var)
        var[np.isnan(mean)] = np.nan
        return mean, var

    @np.errstate(over="ignore", invalid="ignore")
    def _simulate_moments(self, mean: Array, var: Array) -> None:
        """Overwrite the moments that have no closed form, with more paths where a few decide them.

        A search takes the first paths as they are.
        """
        wanted = (self._ahead.inherited > 0) & ~np.isnan(mean)
        for n_paths, enough in _MOMENT_PATHS[: 1 if self.request.max_paths else None]:
            self._simulate_blocks(forecasting.simulate_moments, wanted, n_paths, wanted, mean, var)
            wanted = wanted & (var > n_paths * (enough * np.maximum(mean, 1)) ** 2)
        if wanted.any() and not self.request.max_paths:
            warn(
                f"Under link='log', {wanted.any(axis=1).sum():,} series have means that rest on a few rare, huge "
                "paths, so those are only rough. Prefer quantiles, or use link='identity'."
            )

    def _fill_in_sample(self, mean: Array, var: Array) -> None:
        if self.uncorrected:
            plain = RecursivePredictive(self.request, self.uncorrected)
            np.copyto(mean, plain.mean(), where=self.steps <= 0)
            np.copyto(var, plain.var(), where=self.steps <= 0)
            return
        owner = self._cases.owner
        known = self._cases.known
        guards = self._safeguards
        seen = run_filter(guards.guarded, guards.batch, guards.n_jobs, guards.floors)
        mean[self.steps <= 0] = np.nan
        case, column = np.nonzero((self.steps <= 0) & (known > 0)[:, None])
        first = np.searchsorted(seen.series, owner[case])
        place = first + np.maximum(known[case] - 1 + self.steps[case, column], 0)
        mean[case, column] = seen.mean[place]
        var[case, column] = seen.var[place] * (1 + guards.uncertainty.intercept_share[owner[case]])

    def mean(self) -> Array:
        if "_ahead" in vars(self) or self.fit.spec.dynamics.log_link or self.steps[:, 0].min() < 1:
            return self._moments[0]
        out = np.empty(self.steps.shape)
        self._over_cases(forecasting.forecast_means, self._cases, self.steps[:, -1], out)
        return out

    def stages(self) -> Array:
        return recursive_stages(self.request, self.fit, self.mean(), RecursivePredictive)

    def var(self) -> Array:
        return self._moments[1]

    @np.errstate(over="ignore", invalid="ignore")  # callers report what is not finite
    def covariances(self) -> Array:
        if not self.fit.spec.dynamics.log_link:
            return np.asarray(self._propagate(covariances=True).cov)
        check_memory(16.0 * self.steps.shape[1] * COUNTED_PATHS, "The covariances' paths")
        cases = range(len(self.request))
        sd = np.sqrt(self.var())
        paths = (self.take(slice(c, c + 1)).paths(COUNTED_PATHS)[0] for c in cases)
        correlations = np.array([np.atleast_2d(np.corrcoef(drawn)) for drawn in paths])
        return np.nan_to_num(correlations) * sd[:, :, None] * sd[:, None, :]

    # Paths

    @cached_property
    def _laws(self) -> list[tuple[Observation, Array]]:
        """Each law with the series that follow it. Where the chosen one is closed, two moments serve."""
        guards = self._safeguards
        fit = guards.floored
        chosen = self.fit.spec.observation
        follows = np.ones(len(fit), dtype=bool)
        if fit.zero_share is not None:
            chosen = ZeroInflated(chosen)
            follows = fit.zero_share > 0
        elif chosen.sampler == "structural":
            follows &= fit.modelled & fit.is_integer & (not fit.spec.dynamics.damped_trend)
            follows &= ~impossible_inputs(fit).any(axis=1) & (guards.widening == 1)
        elif chosen.is_fitted:
            follows = fit.modelled & (fit.law_statistics is not None)
        repairs = guards.repairs
        reshaped = np.zeros(len(fit), dtype=bool) if repairs is None else repairs[..., 0].sum(1) > 0
        laws = [
            (chosen, follows & ~reshaped),
            (TwoMoment(), ~follows & ~reshaped),
            (Reshaped(chosen), reshaped),
        ]
        return [(law, series) for law, series in laws if series.any()]

    @cached_property
    def _shapes(self) -> Array:
        statistics = self.fit.law_statistics
        if self.fit.zero_share is not None:
            return zeros_and_rest(self.fit.zero_share)
        if statistics is not None:
            return self.fit.spec.observation.components(statistics)
        repairs = self._safeguards.repairs
        return shape_parts(np.zeros((1, 0))) if repairs is None else repairs

    @cached_property
    def _source(self) -> SimulatorInputs:
        fit = self._safeguards.floored
        request = self.request
        sampler = np.zeros(len(self.fit), dtype=np.int64)
        for law, series in self._laws:
            sampler[series] = forecasting.Sampler[law.sampler.upper()]
        history = fit.trim(request.batch).take(request.owner).window(0, self._cases.known)
        is_structural = fit.spec.observation.sampler == "structural"
        return SimulatorInputs(
            sampler=sampler,
            is_integer=fit.is_integer,
            structure=Inputs.of(self._safeguards.guarded, is_structural),
            shapes=self._shapes,
            uncertainty=self._safeguards.uncertainty,
            seed=fingerprints(history, request.seed),
            intercept_var=self._ahead.intercept_var,
            loadings=self._path_loadings(),
        )

    def _simulate_blocks(
        self, call: Callable[..., Any], wanted: Array, n_paths: int, *rest: Any
    ) -> list[Any]:
        """Give ``call`` a kernel's arguments, for blocks of the cases that want anything."""
        rows = np.flatnonzero(wanted.any(axis=1))
        if not len(rows):
            return []
        cases = self._guarded_cases
        source = self._source
        reach = self._reach

        def work(lo: int, hi: int) -> Any:
            return call(cases, source, rows[lo:hi], reach[rows[lo:hi]].max(), n_paths, *rest)

        return map_blocks(work, self.steps[rows, -1] * n_paths, self.request.n_jobs)

    def _condensed(
        self, kernel: Callable[..., int], wanted: Array, n_paths: int, *given: Array
    ) -> list[Piece]:
        """The mixtures of the wanted cells, from a kernel that writes them last case first."""
        check_memory(float(wanted.sum()) * _MIXTURE_BYTES, "The distributions")
        counts = np.zeros(wanted.shape, dtype=np.int64)
        cells = np.arange(wanted.size).reshape(wanted.shape)

        def call(cases: Cases, source: SimulatorInputs, rows: Array, *sizes: int) -> Piece:
            room = int(wanted[rows].sum()) * forecasting.MAX_COMPONENTS
            check_memory(24.0 * room, "The distributions")
            out = np.empty((room, 3))
            used = kernel(cases, source, rows, *sizes, *given, out, counts)
            out.resize((used, 3), refcheck=False)
            return Piece(cells[rows[::-1]].ravel(), counts[rows[::-1]].ravel(), out)

        return self._simulate_blocks(call, wanted, min(n_paths, self.request.max_paths or n_paths))

    def paths(self, n_paths: int, noise: Noise = independent_noise) -> Array:
        dynamics = self.fit.spec.dynamics
        out = np.empty((*self.steps.shape, n_paths))
        remembered = min(max((*dynamics.lags, *dynamics.feedback, 0)), self._reach.max())
        check_cells(float(n_paths) * remembered, "The paths' lags")

        def call(cases: Cases, source: SimulatorInputs, rows: Array, *sizes: int) -> None:
            forecasting.draw_paths(cases, source, rows, *sizes, out[rows[0] : rows[-1] + 1])

        self._simulate_blocks(call, self.steps > 0, n_paths)
        return out

    # Laws

    def _exact_piece(self, wanted: Array) -> Piece:
        """The convolutions of the first step and the sample, where they can be listed."""
        mean, var = self._moments
        if self.fit.spec.dynamics.operator != "product":
            wanted = wanted & (var <= _WIDEST_LISTED**2)
        case, column = np.nonzero(wanted & (self.steps <= 1))
        owner = self._cases.owner[case]
        place = self._cases.known[case] - 1 + self.steps[case, column]
        x, usable = lag_values(self.fit, self.fit.trim(self.request.batch), owner, place)
        cells = (case * wanted.shape[1] + column)[usable]
        by_cell = self._safeguards.guarded.take(owner[usable])
        share = self._safeguards.uncertainty.intercept_share[owner[usable]]
        by_cell.basis[:, 0] += var.flat[cells] * share / (1 + share)
        counts, atoms = exact_laws(by_cell, np.arange(len(cells)), x[usable])
        listed = cells[counts > 0]
        counts = counts[counts > 0]
        trace = np.column_stack([np.full(len(listed), _TRACE), mean.flat[listed], var.flat[listed]])
        return Piece(listed, counts + 1, np.insert(atoms, np.cumsum(counts), trace, axis=0))

    def _shaped_piece(self, wanted: Array) -> Piece:
        """The law's own shape, at each cell's mean and variance."""
        mean, var = self._moments
        cells = np.flatnonzero(wanted)
        shapes = self._shapes
        series = self._cases.owner[cells // wanted.shape[1]]
        rows = np.minimum(series, len(shapes) - 1)
        non_negative = self.fit.non_negative[series]
        counts, out = shaped_components(shapes, rows, mean[wanted], var[wanted], non_negative)
        return Piece(cells, counts, out)

    @np.errstate(over="ignore", invalid="ignore")
    def law(self) -> Law:
        mean, var = self._moments
        pending = ~np.isnan(mean)
        pieces: list[Piece] = []
        guards = self._safeguards

        def fill(*found: Piece) -> None:
            for piece in found:
                np.put(pending, piece.filled, False)
                pieces.append(piece)

        for law, series in self._laws:
            cases = series[self._cases.owner, None]
            if law.sampler == "structural":
                refuted = refutes_thinning(guards.guarded, guards.batch, guards.n_jobs)
                cases = cases & ~refuted[self._cases.owner, None]  # their paths stay structural
                fill(self._exact_piece(pending & cases))
            varied = law.needs_paths(self._ahead.variation, self._ahead.inherited)
            if (drawn := pending & cases & varied & (self.steps > 0) & (var > 0)).any():
                fill(*self._condensed(forecasting.step_laws, drawn, law.n_paths, drawn, mean, var))
            if law.is_fitted:
                fill(self._shaped_piece(pending & cases))
        non_negative, is_integer = (
            np.repeat(flags, mean.shape[1]) for flags in (self._non_negative, self.is_integer)
        )
        return Law.of_moments(mean.ravel(), var.ravel(), non_negative, is_integer, pieces)

    def _drawn_total_var(self) -> float:
        """The sum of one case's ``covariances``, without holding them or all its paths."""
        sd = np.sqrt(self.var()[0])
        total = np.zeros(COUNTED_PATHS)
        for lo in range(0, len(sd), _STEPS_AT_ONCE):
            part = slice(lo, lo + _STEPS_AT_ONCE)
            request = replace(self.request, steps=self.steps[:, part])
            drawn = replace(self, request=request).paths(COUNTED_PATHS)[0]
            spread = drawn.std(axis=1)
            varies = np.isfinite(spread) & (spread > 0)
            total += (sd[part][varies] / spread[varies]) @ drawn[varies]
        return float(total.var()) if np.isfinite(sd).all() else np.nan

    @np.errstate(over="ignore", invalid="ignore")
    def total(self) -> Law:
        if self.steps.shape[1] == 1:
            return self.law()
        mean = self._moments[0].sum(axis=1)
        if self.fit.spec.dynamics.log_link:
            var = np.array(
                [self.take(slice(c, c + 1))._drawn_total_var() for c in range(len(mean))]
            )
        else:
            var = np.asarray(self._propagate(total=True).total_var)
        known = ~np.isnan(mean)[:, None]
        found = self._condensed(forecasting.total_laws, known, COUNTED_PATHS, mean, var)
        unknown = np.full(len(mean), np.nan)
        return Law.of_moments(unknown, unknown, self._non_negative, self.is_integer, found)
