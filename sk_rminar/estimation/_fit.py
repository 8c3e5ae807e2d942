"""Fit one model to every series of a batch, each on its own."""

import numpy as np

from sk_rminar._common import Array
from sk_rminar._compile import kernel, map_blocks
from sk_rminar._data.batch import Batch, Survey, frozen, survey
from sk_rminar.estimation._direct import fit_direct, is_direct
from sk_rminar.estimation._fitted import Fitted, Status
from sk_rminar.estimation._model import Model
from sk_rminar.estimation._stages import fit_series, make_tools
from sk_rminar.estimation._structures import basis_weights
from sk_rminar.estimation._workspace import workspace


def blank_fit(model: Model, batch: Batch, facts: Survey) -> Fitted:
    """Read each series' support, and mark those that the model cannot be fitted to."""
    n = len(batch)
    whole = facts.whole & (model.support != "real")
    counts = whole & ~facts.signed & (model.support != "integers")
    status = np.zeros(n, dtype=np.int8)
    status[facts.signed & model.variance.non_negative] = Status.SIGNED
    if not model.pooled:
        status[facts.constant] = Status.CONSTANT
        status[batch.length - facts.leading_gaps < model.min_length] = Status.TOO_SHORT
    status[facts.n_known == 0] = Status.EMPTY
    centre = np.zeros((n, len(model.regressors)))
    if centre.size:
        first = batch.exog_start + facts.leading_gaps
        _column_means(frozen(batch.exog), first, batch.exog_start + batch.length, centre)
    return Fitted(
        model,
        theta=np.zeros((n, model.n_mean)),
        lam=np.zeros((n, len(model.variance.parts))),
        basis=np.zeros((n, 2 * model.n_terms + 2)),
        prior=np.zeros((n, model.n_mean)),
        init=facts.mean.copy(),
        centre=centre,
        skip=facts.leading_gaps,
        positive=counts | (model.variance.non_negative & ~facts.signed),
        whole=whole,
        floor=np.where(facts.whole, 1e-3, 1e-6 * facts.typical**2),
        mean=facts.mean,
        n_known=facts.n_known,
        rows=facts.n_known.astype(float),
        freedom=np.ones(n),
        n_iter=np.zeros(n, dtype=np.int64),
        status=status,
        dropped=np.zeros(n, dtype=np.int64),
    )


def fit_local(model: Model, batch: Batch, n_jobs: int | None = None) -> Fitted:
    """Staged least squares. A series that cannot carry the model gets a constant mean instead."""
    fit = blank_fit(model, batch, survey(batch, n_jobs))
    batch = fit.trim(batch)
    chosen, length, direct = np.flatnonzero(fit.modelled), batch.length, is_direct(fit, batch)
    report = np.zeros((len(batch), 6))
    fit_direct(fit, batch, np.flatnonzero(direct), report, n_jobs)
    rest = np.flatnonzero(fit.modelled & ~direct)
    data = fit.pack(batch) if len(rest) else None
    settings = (model.max_iter, float(model.tol), model.min_rows)

    def work(lo: int, hi: int) -> None:
        rows = rest[lo:hi]
        space = workspace(model, length[rows].max())
        results = (fit.theta, fit.lam, fit.prior, report)
        fit_series(*space, make_tools(model), data, rows, fit.mean, *settings, *results)

    map_blocks(work, (length[rest] + 100) * model.n_mean, n_jobs)
    init, rows, passes, converged, season, fit.dropped[chosen] = report[chosen].T
    fit.init[chosen], fit.rows[chosen], fit.n_iter[chosen] = init, rows, passes
    waves = model.n_waves if model.max_iter == 1 else season
    fit.freedom[chosen] = model.n_mean - model.n_waves - 2 * model.drifting + waves
    fit.status[chosen[(converged == 0) & (model.max_iter > 1)]] = Status.NOT_CONVERGED
    fit.status[chosen[rows < model.min_rows]] = Status.TOO_SHORT
    finish(fit, batch)
    return fit


def finish(fit: Fitted, trimmed: Batch) -> None:
    """Derive the variance from the parameters, and fill in the series that fell back."""
    model = fit.model
    fit.basis = basis_weights(model.variance.table, fit.theta[:, : model.n_terms], fit.lam)
    finite = np.isfinite(fit.theta.sum(axis=1) + fit.basis.sum(axis=1))
    fit.status[fit.modelled & ~finite] = Status.FAILED
    rows = np.flatnonzero(~fit.modelled)
    if not len(rows):
        return
    mean, variance = np.empty(len(rows)), np.empty(len(rows))
    _moments(frozen(trimmed.values), trimmed.start[rows], trimmed.stop[rows], mean, variance)
    # A few equal counts do not show that the next is certain.
    unsure = (fit.status[rows] == Status.TOO_SHORT) & fit.whole[rows]
    variance[unsure] = np.maximum(variance, np.abs(mean))[unsure]
    fit.theta[rows] = fit.lam[rows] = fit.basis[rows] = 0.0
    fit.init[rows] = np.log(np.maximum(mean, 1e-300)) if model.log_link else mean
    fit.theta[rows, 0], fit.basis[rows, 0] = fit.init[rows] - model.base, variance
    if "intercept_var" in model.variance.parts:
        fit.lam[rows, 0] = variance
    fit.freedom[rows], fit.rows[rows] = 1.0, fit.n_known[rows]


@kernel
def _moments(values: Array, start: Array, stop: Array, mean: Array, variance: Array) -> None:
    for i in range(len(start)):
        count = average = squares = 0.0
        for value in values[start[i] : stop[i]]:
            if not np.isnan(value):
                count += 1
                step = value - average
                average += step / count
                squares += step * (value - average)
        mean[i] = average if count else np.nan
        variance[i] = squares / max(count - 1, 1.0) if count else np.nan


@kernel
def _column_means(exog: Array, start: Array, stop: Array, out: Array) -> None:
    for i in range(len(start)):
        for j in range(exog.shape[1]):
            count = 0
            for t in range(start[i], stop[i]):
                if not np.isnan(exog[t, j]):
                    count += 1
                    out[i, j] += (exog[t, j] - out[i, j]) / count  # exact for a constant column
