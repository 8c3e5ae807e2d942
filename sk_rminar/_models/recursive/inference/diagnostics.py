"""How well each series' fit describes its sample: residual summaries, tails and likelihood."""

import numpy as np
import pandas as pd
from scipy import stats

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._forecast.bounded import upper_limits
from sk_rminar._forecast.count_law import log_probabilities
from sk_rminar._forecast.law import Law
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.floors import Floors
from sk_rminar._models.recursive.fitting.inputs import (
    Inputs,
    impossible_inputs,
    lag_values,
    log_transitions,
)
from sk_rminar._models.recursive.fitting.sample import Filtered, run_filter

_HILL_ONE_IN = 20  # of the values, the largest, that give a tail index
_HILL_LEAST = 5


def _average(series: Array, values: Array, n: int) -> Array:
    count = np.bincount(series, minlength=n)
    return np.bincount(series, values, n) / np.where(count, count, np.nan)


def error_summary(seen: Filtered, keep: Array, n: int) -> dict[str, Array]:
    """Mean absolute, squared and squared Pearson error of the kept points, by series."""
    error = (seen.y - seen.mean)[keep]
    series = seen.series[keep]
    sizes = {"MAR": np.abs(error), "MSR": error**2, "MSPR": seen.pearson[keep] ** 2}
    return {name: _average(series, values, n) for name, values in sizes.items()}


def autocorrelations(series: Array, values: Array, keep: Array, n: int, n_lags: int) -> Array:
    """By lag from 1, and series. A point that is not kept adds nothing, and still counts as a step."""
    centred = np.where(keep, values - _average(series[keep], values[keep], n)[series], 0.0)
    total = np.bincount(series, centred**2, n)
    products = []
    for lag in range(1, n_lags + 1):
        pairs = centred[lag:] * centred[:-lag] * (series[lag:] == series[:-lag])
        products.append(np.bincount(series[lag:], pairs, n))
    return np.array(products) / np.where(total > 0, total, np.nan)


def hill_index(series: Array, values: Array, n: int) -> Array:
    """Hill's estimate of the tail index of |values|, from the largest 5% (at least 5) by series."""
    known = ~np.isnan(values)
    series = series[known]
    size = np.abs(values[known])
    size = size[np.lexsort((-size, series))]
    count = np.bincount(series, minlength=n)
    first = np.cumsum(count) - count
    top = np.maximum(count // _HILL_ONE_IN, _HILL_LEAST)
    threshold = np.where(top < count, np.append(size, 0.0)[np.minimum(first + top, len(size))], 0.0)
    tail = (np.arange(len(size)) - first[series] < top[series]) & (threshold[series] > 0)
    excess = _average(series[tail], np.log(size[tail] / threshold[series[tail]]), n)
    return np.divide(1.0, excess, out=np.full(n, np.inf), where=excess != 0)


def residual_diagnostics(
    fit: Fitted, batch: Batch, n_lags: int, n_jobs: int | None = None
) -> pd.DataFrame:
    n_fitted = fit.spec.n_dynamic - 1 if fit.spec.dynamics.max_coef else 0
    return diagnose(run_filter(fit, batch, n_jobs), len(fit), n_lags, n_fitted)


def diagnose(seen: Filtered, n: int, n_lags: int, n_fitted: int) -> pd.DataFrame:
    """A row for each of ``n`` series, which has ``n_fitted`` coefficients on its own past."""
    table = error_summary(seen, seen.used, n)
    rows = np.bincount(seen.series[seen.used], minlength=n).astype(float)
    left = rows - np.arange(1, n_lags + 1)[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        for name, power, spent in (("ljung_box", 1, n_fitted), ("ljung_box_squared", 2, 0)):
            found = autocorrelations(seen.series, seen.pearson**power, seen.used, n, n_lags)
            terms = found**2 / np.where(left > 0, left, np.nan)
            table[name] = rows * (rows + 2) * terms.sum(axis=0)
            table[f"{name}_pvalue"] = stats.chi2.sf(table[name], max(n_lags - spent, 1))
    table["tail_index_data"] = hill_index(seen.series, seen.y, n)
    return pd.DataFrame(table)


def _unknown_lag_variance(fit: Fitted, seen: Filtered, position: Array) -> Array:
    """By point, what the values before the sample add to its variance."""
    dynamics = fit.spec.dynamics
    early = np.flatnonzero(position < dynamics.lost)
    known = seen.value_weight > 0
    centred = seen.y - fit.mean[seen.series]
    spread = _average(seen.series[known], centred[known] ** 2, len(fit))
    series = seen.series[early]
    coefs = fit.theta[series, fit.spec.layout.lags] * (position[early, None] < dynamics.lags)
    added = np.zeros(len(position))
    added[early] = coefs.sum(axis=1) ** 2 * spread[series]
    return added


def likelihood(fit: Fitted, batch: Batch, n_jobs: int | None = None) -> pd.DataFrame:
    """The conditional log-likelihood of each series under its one-step law, with AIC and BIC.

    The criteria also score the values that lack a lag, so that they cover the same values at any
    order.
    """
    seen = run_filter(fit, batch, n_jobs)
    spec = fit.spec
    n = len(fit)
    trimmed = fit.trim(batch)
    position = np.arange(len(seen.y)) - (np.cumsum(trimmed.length) - trimmed.length)[seen.series]
    var = seen.var + _unknown_lag_variance(fit, seen, position)
    # The fit never saw those values, so it may call one impossible. A forecast does not.
    if (unfitted := ~seen.used & (seen.value_weight > 0)).any():
        floored = run_filter(fit, batch, n_jobs, Floors.of(fit))
        seen.mean[unfitted] = floored.mean[unfitted]
        var[unfitted] = np.maximum(var, floored.var)[unfitted]
    scored = seen.used | unfitted
    series, y, mean, var, used, position = (
        a[scored] for a in (seen.series, seen.y, seen.mean, var, seen.used, position)
    )
    if spec.is_plain_law:
        law = Law.of_moments(mean, var, fit.non_negative[series], fit.is_integer[series])
        terms = law.log_density(y)
    else:
        upper = None if spec.upper is None else upper_limits(spec.upper, trimmed, series, position)
        terms = log_probabilities(y, mean, var, 1 - fit.kept[series], upper)
    has_counts = fit.is_integer & fit.modelled
    exact = has_counts & (spec.dynamics.marginal_start and not spec.dynamics.multiplicative)
    if spec.observation.sampler == "structural":
        x, usable = lag_values(fit, trimmed, series, position)
        usable &= used & (has_counts & ~impossible_inputs(fit).any(axis=1))[series]
        found = np.full(len(y), np.nan)
        found[usable] = log_transitions(Inputs.of(fit), series[usable], x[usable], y[usable])
        exact = np.bincount(series, np.isnan(found) & used, n) == 0
        terms = np.where(exact[series] & used, found, terms)
    rows = np.bincount(series[used], minlength=n)
    total = np.where(rows > 0, np.bincount(series, terms, n), np.nan)
    size = np.where(fit.modelled, len(spec.names) - spec.dynamics.n_fixed, 2)
    return pd.DataFrame(
        {
            "log_likelihood": np.where(rows > 0, np.bincount(series[used], terms[used], n), np.nan),
            "aic": 2 * size - 2 * total,
            "bic": size * np.log(np.maximum(np.bincount(series, minlength=n), 1)) - 2 * total,
            "n_obs": rows,
            "law": np.where(exact, "exact", "moment-matched"),
        }
    )
