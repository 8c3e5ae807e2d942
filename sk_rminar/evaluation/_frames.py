"""The table of ``compare``, from long frames of forecasts that were made already."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sktime.performance_metrics.forecasting import MeanAbsoluteError, MeanSquaredError
from sktime.performance_metrics.forecasting.probabilistic import EmpiricalCoverage, PinballLoss

from sk_rminar._common import Array
from sk_rminar._data.forecast_columns import LEVEL_DIGITS, quantile_of
from sk_rminar._data.frames import in_memory
from sk_rminar._data.ids import plain_ids
from sk_rminar._data.tables import tidy_long
from sk_rminar._warnings import warn
from sk_rminar.evaluation._scorers import ForecastType, array_scorer
from sk_rminar.evaluation._table import ScoreCard, comparison_table

_MEAN = -1.0  # stands for the mean among a model's levels
_MOST_ROWS = 0.9  # of the largest frame; with fewer the scores may not stand for it


def is_frames(given: Any) -> bool:
    """Whether this is a frame of any library, or a list or a dict of frames."""
    if isinstance(given, Mapping):
        given = list(given.values())
    items = given if isinstance(given, list | tuple) else [given]
    has_columns = (hasattr(item, "columns") or hasattr(item, "schema") for item in items)
    return bool(items) and all(has_columns)


def _models(frame: pd.DataFrame) -> dict[Any, dict[float, Any]]:
    """Find the models in a frame of forecasts, each with its column for each quantile level."""
    named = {c: quantile_of(c) for c in frame.columns}
    numbers = frame.select_dtypes("number").columns
    models = {c: {_MEAN: c} for c, found in named.items() if not found and c in numbers}
    for column, found in named.items():
        if found and found.model is not None and found.model in models:
            models[found.model][found.level] = column
        elif found and found.model is None:
            if "mean" not in models and len(models) != 1:
                raise ValueError(
                    f"The column {column!r} could be of any of {list(models)}. Pass each model's "
                    "frame on its own, in a dict by name."
                )
            owner = "mean" if "mean" in models else next(iter(models))
            models[owner][found.level] = column
    return models


def _joined(given: Any, keys: list[Any], target: Any) -> tuple[pd.Series, dict[Any, pd.DataFrame]]:
    """Join frames on the rows that all have: the outcomes, and each model's columns by level."""
    frames = given if isinstance(given, list | tuple) else [given]
    outcomes = []
    models = {}
    labelled = given.items() if isinstance(given, Mapping) else [(None, f) for f in frames]
    for label, frame in labelled:
        frame = tidy_long(in_memory(frame, "forecasters"), [*keys, target], "A frame of forecasts")
        index = pd.MultiIndex.from_arrays([plain_ids(frame[key]) for key in keys])
        if not index.is_unique:
            raise ValueError(
                f"A frame of forecasts has two rows for {index[index.duplicated()][0]}."
            )
        frame = frame.drop(columns=keys).set_axis(index)
        outcomes.append(frame.pop(target).astype(float))
        for name, columns in (found := _models(frame)).items():
            name = label if label is not None and len(found) == 1 else name
            if name in models:
                raise ValueError(
                    f"Two models are named {name!r}. Pass the frames in a dict by name."
                )
            models[name] = frame[list(columns.values())].set_axis(list(columns), axis=1)
    y = pd.concat(outcomes, axis=1, join="inner")
    if not models or not len(y):
        raise ValueError(
            "The frames share no forecasts. Give them the same ids, times and cutoffs."
        )
    if len(y) < _MOST_ROWS * (most := max(map(len, outcomes))):
        warn(f"The frames share only {len(y):,} of up to {most:,} rows. The scores are of those.")
    if (differs := ~np.isclose(y.min(axis=1), y.max(axis=1), 1e-5, equal_nan=True)).any():
        raise ValueError(
            f"The frames disagree on {target!r} at {y.index[differs][0]}. Use the same data."
        )
    known = y.iloc[:, 0].where(y.notna().all(axis=1)).sort_index()
    return known, {name: own.reindex(known.index) for name, own in models.items()}


def _default_metrics(models: Mapping[Any, pd.DataFrame]) -> list[Any]:
    levels = [set(own.columns) - {_MEAN} for own in models.values() if own.shape[1] > 1]
    if not (shared := sorted(set.intersection(*levels)) if levels else []):
        return [MeanSquaredError(), MeanAbsoluteError()]
    return [PinballLoss(alpha=shared), MeanAbsoluteError(), MeanSquaredError()]


def _no_history(*form: int) -> Array:
    raise ValueError("A scaled error needs the training data, which a frame of forecasts lacks.")


def compare_frames(
    given: Any, metrics: list[Any] | None, coverage: float, keys: list[Any], target_col: Any
) -> pd.DataFrame:
    """Score frames of forecasts, whose ``keys`` are the id, the cutoff and the time."""
    y, models = _joined(given, keys, target_col)
    metrics = [*(metrics or _default_metrics(models)), EmpiricalCoverage(coverage=coverage)]
    series, ids = y.index.get_level_values(0).factorize(sort=True)
    window, cutoffs = y.index.get_level_values(1).factorize(sort=True)
    case, cases = pd.factorize(series * len(cutoffs) + window)
    step = y.groupby(case).cumcount().to_numpy()
    where = cases % len(cutoffs), cases // len(cutoffs)

    def by_case(values: Any) -> Array:
        out = np.full((len(cases), step.max() + 1, *values.shape[1:]), np.nan)
        out[case, step] = values.to_numpy(dtype=float, na_value=np.nan)
        return out

    outcomes = by_case(y)
    cards = {name: ScoreCard(metrics, len(cutoffs), len(ids)) for name in models}
    for card, own in zip(cards.values(), models.values(), strict=True):
        card.unknown[:] = True  # a series may have no rows in a window
        card.check(where, outcomes, np.where(np.isnan(outcomes)[..., None], 0.0, by_case(own)))
        for j, metric in enumerate(metrics):
            wanted = ForecastType.of(metric)
            scorer = array_scorer(metric)
            if scorer is None or wanted.kind == "pred_proba":
                raise ValueError(
                    f"{metric.name} cannot be computed from a frame of forecasts. Use absolute, "
                    "squared or percentage errors, the pinball loss, or a score of intervals."
                )
            is_mean = wanted.kind == "pred"
            levels = [_MEAN] if is_mean else wanted.levels.round(LEVEL_DIGITS).tolist()
            if set(levels) <= set(own.columns):
                values = by_case(own[_MEAN] if is_mean else own[levels])
                card.scores[j][where] = scorer(outcomes, values, _no_history)
            elif j == 0:
                card.error = (
                    f"It lacks some of the quantiles {levels}, so it is not ranked. "
                    "To rank by the means, pass scoring=MeanSquaredError()."
                )
    overlap = int(y.groupby(level=[0, 2]).size().max()) - 1
    return comparison_table(cards, ids.tolist(), overlap).drop(columns="time")
