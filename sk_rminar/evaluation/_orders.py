"""The table by which an order is chosen."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import check_lags, check_whole
from sk_rminar._data.values import tidy_target
from sk_rminar._models.recursive.estimates import fit_of
from sk_rminar._models.recursive.fitting.floors import Floors
from sk_rminar._models.recursive.fitting.sample import run_filter
from sk_rminar._models.recursive.inference.diagnostics import error_summary
from sk_rminar._sktime.base import read_for
from sk_rminar._sktime.results import part_of
from sk_rminar._sktime.rminar import RMINARForecaster
from sk_rminar.evaluation._metrics import dawid_sebastiani

_IN_SAMPLE = ["DSS", "MAR", "MSR", "MSPR"]
_OUT_OF_SAMPLE = ["DSS", "MAFE", "MSFE", "MSPFE"]
_ROWS_PER_TERM = 10  # with fewer, a fit is too rough to judge its order by
_TRAIN_SHARE = 2 / 3  # by default; the rest is enough to tell orders apart


def order_table(
    y: Any,
    p: Sequence[Any] = (1, 2, 3),
    train_sizes: Sequence[int] | None = None,
    forecaster: Any = None,
) -> pd.DataFrame:
    """Estimates, implied moments and errors in and out of sample, for each order.

    Every order is fitted and scored on the same points: those after the longest lag.

    Parameters
    ----------
    y : pandas.Series
        One series.
    p : list
        The orders; an entry may be a list of lags.
    train_sizes : list of int, optional
        For each, fit on that many first points, and forecast the rest one step ahead with the
        parameters fixed. By default the first two thirds, if they are enough for a fit.
    forecaster : forecaster of this package, optional
        Supplies everything but ``p``. By default ``RMINARForecaster()``.

    Returns
    -------
    pandas.DataFrame
        A row for each order. ``variance_radius`` below 1 is the condition for a finite variance.
        ``MAR``, ``MSR`` and ``MSPR`` are the mean absolute, squared and squared Pearson residuals,
        and ``MAFE_n``, ``MSFE_n`` and ``MSPFE_n`` the same after the first n points. ``DSS`` and
        ``DSS_n`` are the Dawid-Sebastiani score, which is proper: choose the lowest ``DSS_n``.

    Examples
    --------
    >>> from sktime.datasets import load_lynx
    >>> from sk_rminar.evaluation import order_table
    >>> order_table(load_lynx(), p=[1, 2], train_sizes=[80]).columns[-4:].tolist()
    ['DSS_80', 'MAFE_80', 'MSFE_80', 'MSPFE_80']
    """
    template = RMINARForecaster() if forecaster is None else forecaster
    y = tidy_target(pd.Series(y) if np.ndim(y) == 1 else y)
    table = read_for(template, y, None)
    if not table.is_single:
        raise ValueError("order_table is for one series. Select one, or use AutoRMINARForecaster.")
    series = table.history().iloc[:, 0]
    orders = list(p) if np.iterable(p) else [p]
    reach = [max(check_lags("p", order), default=0) for order in orders]
    if train_sizes is None:
        size = int(_TRAIN_SHARE * len(series))
        enough = series.iloc[:size].count() >= _ROWS_PER_TERM * (max(reach) + 1)
        train_sizes = [size] if enough else []
    limits = max(reach) + 1, len(series) - 1
    sizes = [check_whole("each of train_sizes", size, *limits) for size in train_sizes]
    estimates = []
    measures = []
    for order, own in zip(orders, reach, strict=True):
        skip = max(reach) - own
        model = template.clone().set_params(p=order)
        model.fit(series.iloc[skip:])
        estimates.append(pd.concat([model.params_, model.stderr_.add_suffix("_stderr")]))
        fit, whole = fit_of(part_of(model), None)
        implied = model.implied_moments() if fit.spec.has_moments else {}
        row = {f"model_{name}": implied.get(name) for name in ("mean", "variance")}
        row |= {"sample_mean": series.mean(), "sample_variance": series.var()}
        row |= {name: implied.get(name) for name in ("variance_radius", "finite_variance")}
        # A point counts only if the lags of every order are known.
        complete = series.notna().rolling(max(reach) + 1).sum().eq(max(reach) + 1).to_numpy()
        for size in (0, *sizes):
            if size:
                fit = fit_of(part_of(model.fit(series.iloc[skip:size])), None)[0]
            seen = run_filter(fit, whole)
            keep = (complete & (np.arange(len(series)) >= size))[-len(seen.y) :]
            # A forecast's floors keep the score finite where a zero leaves no variance.
            forecast = run_filter(fit, whole, floors=Floors.of(fit))
            scores = pd.Series(dawid_sebastiani(seen.y, forecast.mean, forecast.var)[keep])
            errors = [value[0] for value in error_summary(seen, keep, 1).values()]
            names = [f"{name}_{size}" for name in _OUT_OF_SAMPLE] if size else _IN_SAMPLE
            row |= dict(zip(names, [scores.mean(), *errors], strict=True))
        measures.append(row)
    widest = estimates[int(np.argmax([len(row) for row in estimates]))].index
    left = pd.DataFrame(estimates)
    left = left[widest.append(left.columns.difference(widest, sort=False))]
    keys = [order if np.ndim(order) == 0 else tuple(order) for order in orders]
    labels = pd.Index(keys, name="p", tupleize_cols=False)
    return pd.concat([left, pd.DataFrame(measures)], axis=1).set_axis(labels)
