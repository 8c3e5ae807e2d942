"""One forecaster's backtest for ``compare``, scored series by series."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array
from sk_rminar.evaluation._aligned import aligned_score, in_order_of_outcomes
from sk_rminar.evaluation._backtest import backtest
from sk_rminar.evaluation._scorers import ForecastType, array_scorer
from sk_rminar.evaluation._table import ScoreCard


def _instances(index: pd.Index) -> dict[Any, Array]:
    """Group the rows by id, in order of first appearance. Without ids the one key is None."""
    if index.nlevels == 1:
        return {None: np.arange(len(index))}
    codes, keys = index.droplevel(-1).factorize()
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(keys, rows, strict=True))


def _without_ids(data: Any) -> Any:
    return data.set_axis(data.index.get_level_values(-1))


def each_series(y: Any) -> dict[Any, pd.Series]:
    """Split a series, a wide frame or a panel into its series by label, column after column."""
    frame = pd.DataFrame(y)
    instances = _instances(frame.index)
    series = {}
    for column, values in frame.items():
        for key, rows in instances.items():
            label = column if key is None else key if frame.shape[1] == 1 else (key, column)
            series[label] = _without_ids(values.iloc[rows])
    return series


def score_forecaster(
    card: ScoreCard, forecaster: Any, cv: Any, y: Any, X: Any, strategy: str
) -> None:
    """Fill the card from a backtest of the whole panel or, if that fails, of each series alone."""
    types = list(dict.fromkeys(map(ForecastType.of, card.metrics)))
    if not forecaster.get_tag("capability:pred_int"):
        if types[0].kind != "pred":
            card.error = "It gives no probabilistic forecasts, so it is not ranked."
        types = [wanted for wanted in types if wanted.kind == "pred"]
    n_windows, n_series = card.failed.shape

    def attempt(y: Any, X: Any, series: Array, error_score: Any) -> bool:
        try:
            ids = y.index.droplevel(-1).unique() if y.index.nlevels > 1 else None
            for wanted in types:
                started = time.perf_counter()
                metric = next(own for own in card.metrics if ForecastType.of(own) == wanted)
                table = backtest(forecaster, cv, y, X, strategy, metric, True, error_score)
                if wanted == types[0]:
                    card.seconds += time.perf_counter() - started
                windows = table[["y_train", "y_test", f"y_{wanted.kind}"]].to_numpy()
                for window, (train, test, forecast) in enumerate(windows[:n_windows]):
                    if hasattr(forecast, "index"):
                        data = _in_order(train, ids), _in_order(test, ids), forecast
                        _score_window(card, wanted, (window, series), *data)
                    else:
                        card.failed[window, series] = True
        except Exception as error:  # any forecaster may raise anything
            if error_score == "raise":
                card.error = f"{type(error).__name__}: {error}"
            return False
        return True

    if attempt(y, X, np.arange(n_series), "raise"):
        return
    keys = list(_instances(y.index))
    regressor_rows = {} if X is None else _instances(X.index)
    for i, alone in enumerate(each_series(y).values()):
        regressors = X if X is None else _without_ids(X.iloc[regressor_rows[keys[i % len(keys)]]])
        if n_series > 1 and attempt(alone, regressors, np.array([i]), "raise"):
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ``compare`` gives one warning for all
            if not attempt(alone, regressors, np.array([i]), np.nan):
                card.failed[:, i] = True


def _in_order(data: Any, ids: pd.Index | None) -> Any:
    """Sort a panel's rows by these ids, since sktime's loop may give them in another order."""
    if ids is None:
        return data
    return data.iloc[np.argsort(ids.get_indexer(data.index.droplevel(-1)), kind="stable")]


def _score_window(
    card: ScoreCard,
    wanted: ForecastType,
    where: tuple[int, Array],
    train: Any,
    test: Any,
    forecast: Any,
) -> None:
    """Score one window and some series, by the metrics that need this kind of forecast."""
    forecast = in_order_of_outcomes(forecast, test).loc[test.index]
    test = pd.DataFrame(test)

    def by_series(data: Any) -> Array:
        by_column = data.to_numpy(dtype=float).reshape(*test.shape, -1).transpose(1, 0, 2)
        return by_column.reshape(len(where[1]), -1, by_column.shape[2])

    def naive(period: int, power: int) -> Array:
        errors = (past.diff(period).abs() ** power for past in each_series(train).values())
        return np.array([error.mean() for error in errors])

    outcomes = by_series(test)[..., 0]
    values = None if wanted.kind == "pred_proba" else by_series(forecast)
    card.check(where, outcomes, values)
    for k, metric in enumerate(card.metrics):
        if ForecastType.of(metric) != wanted:
            continue
        if values is not None and (scorer := array_scorer(metric)):
            predicted = values[..., 0] if wanted.kind == "pred" else values
            card.scores[k][where] = scorer(outcomes, predicted, naive)
        else:
            card.scores[k][where] = _call_on_each(metric, train, test, forecast)


def _call_on_each(metric: Any, train: Any, test: pd.DataFrame, forecast: Any) -> list[float]:
    """Score each series by a call of the metric, which is slow but serves any metric."""
    forecast = forecast.to_frame() if isinstance(forecast, pd.Series) else forecast
    width = forecast.shape[1] // test.shape[1]
    pasts = iter(each_series(train).values())
    scores = []
    for j in range(test.shape[1]):
        for rows in _instances(test.index).values():
            rows = rows[test.iloc[rows, j].notna()]
            past = next(pasts).to_frame()
            if not len(rows):
                scores.append(np.nan)
                continue
            outcome = test.iloc[rows, [j]]
            predicted = forecast.iloc[rows, list(range(j * width, (j + 1) * width))]
            if isinstance(predicted, pd.DataFrame):
                outcome = _without_ids(outcome)
                predicted = _without_ids(predicted)
            scores.append(float(np.squeeze(aligned_score(metric, outcome, predicted, past))))
    return scores
