"""The table of ``compare``: each model's mean scores, and its test against the best."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sktime.performance_metrics.forecasting.probabilistic import EmpiricalCoverage

from sk_rminar._common import Array
from sk_rminar._warnings import warn
from sk_rminar.evaluation._metrics import MSPFE
from sk_rminar.evaluation._scorers import ForecastType

_MIN_CASES = 3  # with fewer differences, their variance says nothing


class ScoreCard:
    """One model's scores by metric, window and series. The last metric is the coverage."""

    def __init__(self, metrics: list[Any], n_windows: int, n_series: int) -> None:
        self.metrics = metrics
        self.scores = np.full((len(metrics), n_windows, n_series), np.nan)
        self.failed = np.zeros((n_windows, n_series), dtype=bool)
        self.unknown = np.zeros_like(self.failed)  # there is no outcome to score
        self.seconds = 0.0
        self.error = ""

    def check(self, where: Any, outcomes: Array, forecasts: Array | None) -> None:
        """Note which of these windows and series lack outcomes, or finite forecasts."""
        self.unknown[where] = np.isnan(outcomes).all(axis=1)
        if forecasts is not None and (broken := ~np.isfinite(forecasts).all(axis=(1, 2))).any():
            self.failed[where] |= broken
            self.error = self.error or "Some forecasts are NaN or infinite."


def comparison_table(cards: dict[Any, ScoreCard], ids: list[Any], overlap: int) -> pd.DataFrame:
    """Rank the models. ``overlap`` is the number of later windows that one reaches into."""
    metrics = next(iter(cards.values())).metrics
    names = [metric.name for metric in metrics[:-1]]
    names = [name + (f"_{k}" if names.count(name) > 1 else "") for k, name in enumerate(names)]
    scores = np.array([card.scores for card in cards.values()])
    unknown = np.any([card.unknown for card in cards.values()], axis=0)
    # A model that failed everywhere must not leave the others without a score.
    partly = [card.failed for card in cards.values() if not (card.failed | unknown).all()]
    common = ~np.any([unknown, *partly], axis=0) & bool(partly)
    means = scores[:, :, common].mean(axis=2) if common.any() else scores[:, :, 0, 0] * np.nan
    table = pd.DataFrame(means, list(cards), [*names, "coverage"]).rename_axis("forecaster")
    table["time"] = [card.seconds for card in cards.values()]
    with np.errstate(invalid="ignore", divide="ignore"):
        loss, slope = _loss_of_mean(metrics[0], means[:, 0])
        ranked = np.argsort(loss, kind="stable")
        # By the delta method, each window and series has its share of the loss.
        losses = (loss + slope * (scores[:, 0].T - means[:, 0])).T
        leads = losses - losses[ranked[0]]
        table[["dm_statistic", "dm_pvalue"]] = [_dm_test(lead, common, overlap) for lead in leads]
    failed = [[ids[i] for i in np.flatnonzero(card.failed.any(axis=0))] for card in cards.values()]
    table["n_failed"] = list(map(len, failed))
    table["failed"] = pd.Series(failed, table.index)
    table["error"] = [card.error for card in cards.values()]
    if listed := ", ".join(f"{name} on {n}" for name, n in table["n_failed"].items() if n):
        warn(
            f"Some forecasters failed, of {len(ids)} series: {listed}. See the columns 'failed' and 'error'."
        )
    return table.iloc[ranked]


def _loss_of_mean(metric: Any, mean: Array) -> tuple[Array, Array]:
    """Turn mean scores into losses, of which the lowest is best, and give their derivatives."""
    if isinstance(metric, MSPFE):
        return np.abs(np.log(mean)), np.sign(mean - 1) / mean
    if isinstance(metric, EmpiricalCoverage):
        excess = mean - np.mean(ForecastType.of(metric).values)
        return np.abs(excess), np.sign(excess)
    sign = 1 if metric.get_tag("lower_is_better", True, raise_error=False) else -1
    return sign * mean, np.full_like(mean, sign)


def _dm_test(difference: Array, common: Array, overlap: int) -> tuple[float, float]:
    """Test score differences by window and series: over windows or, if those are few, over series."""
    axis = 1 if common.any(axis=1).sum() >= _MIN_CASES else 0
    count = common.sum(axis=axis)
    means = np.where(common, difference, 0.0).sum(axis=axis)[count > 0] / count[count > 0]
    return diebold_mariano(means, overlap * axis)


def diebold_mariano(difference: Array, overlap: int) -> tuple[float, float]:
    """Test that mean differences are zero, with Harvey, Leybourne and Newbold's correction."""
    n = len(difference)
    if n < _MIN_CASES or not np.isfinite(difference).all() or not np.ptp(difference):
        return np.nan, np.nan
    h = min(overlap + 1, n // 2)
    centred = difference - difference.mean()
    covariances = np.array([centred[k:] @ centred[: n - k] / n for k in range(h)])
    variance = 2 * covariances.sum() - covariances[0]
    if variance <= 0:  # Bartlett's weights cannot give that
        variance = 2 * covariances @ (1 - np.arange(h) / h) - covariances[0]
    statistic = difference.mean() * np.sqrt((n + 1 - 2 * h + h * (h - 1) / n) / variance)
    return float(statistic), float(2 * stats.t.sf(abs(statistic), n - 1))
