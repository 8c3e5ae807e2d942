"""The scores by which the search compares forecasts, summed over blocks of time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from sk_rminar._common import Array, ragged_range
from sk_rminar._data.batch import Batch
from sk_rminar._fit.learner import Learner
from sk_rminar._fit.status import Status
from sk_rminar._fit.validation import Validation, cross_validate
from sk_rminar._fit.windows import Windows
from sk_rminar._forecast.predictive import Predictive

N_BLOCKS = 18
DECILES = np.arange(1, 10) / 10
# The log score is the steadier on short, sparse series. On long ones it rewards a wrong order that
# happens to mend the law's shape, and Dawid-Sebastiani does not.
LONG_SERIES = 200
_WORST_SCORE = 50.0  # one impossible value must not make every candidate equally bad
_QUANTILE_TOLERANCE = 0.01  # standard deviations, which moves a loss by about its square
_MOST_INFLUENCE = 3.0  # of one series on a panel's score, over the median series'


def influence(batch: Batch) -> Array:
    """By series, a factor for scores in the data's units, so that no large series decides for all."""
    values = pd.Series(batch.values[ragged_range(batch.start, batch.length)])
    series = np.repeat(np.arange(len(batch)), batch.length)
    spread = values.groupby(series).std().reindex(range(len(batch))).fillna(0.0).to_numpy()
    most = (
        _MOST_INFLUENCE * np.quantile(spread[spread > 0], 0.5, method="lower")
        if spread.any()
        else 1
    )
    return most / np.maximum(spread, most)


def _capped(loss: Array, y: Array) -> Array:
    cap = _WORST_SCORE + np.log1p(np.abs(y))
    return np.maximum(np.fmin(loss, cap), -cap)


def _log_score(forecast: Predictive, y: Array, floor: Array) -> Array:
    return _capped(-forecast.law().log_density(y.ravel()).reshape(y.shape), y)


def _quantile_score(forecast: Predictive, y: Array, floor: Array) -> Array:
    """Twice the mean pinball loss at the deciles."""
    over = forecast.quantiles(DECILES, _QUANTILE_TOLERANCE) - y[..., None]
    return (np.maximum(over, 0) @ np.ones(len(DECILES)) - over @ DECILES) * (2 / len(DECILES))


def _dawid_sebastiani(forecast: Predictive, y: Array, floor: Array) -> Array:
    var = np.maximum(forecast.var(), floor)
    return _capped(0.5 * ((y - forecast.mean()) ** 2 / var + np.log(var)), y)


SCORES: dict[str, Callable[[Predictive, Array, Array], Array]] = {
    "log": _log_score,
    "quantile": _quantile_score,
    "dss": _dawid_sebastiani,
}


def _score_cases(found: Validation, kind: str, length: Array) -> Array:
    """Summed over each case's steps. "by_length" is the log score, or on long series Dawid-Sebastiani."""
    owner = found.forecast.request.owner
    out = np.zeros(len(found.series))
    status = found.ensemble.status[owner]
    floor = found.ensemble.by_series(lambda fit: fit.floor)[owner]
    long = length[found.series] >= LONG_SERIES
    for name, chosen in (
        {"log": ~long, "dss": long} if kind == "by_length" else {kind: long | True}
    ).items():
        if chosen.any():
            forecast = (
                found.forecast if chosen.all() else found.forecast.take(np.flatnonzero(chosen))
            )
            y = found.outcomes[chosen]
            with np.errstate(over="ignore", invalid="ignore"):
                out[chosen] = np.where(
                    np.isnan(y), 0.0, SCORES[name](forecast, y, floor[chosen, None])
                ).sum(axis=1)
    out[status == Status.EMPTY] = 0.0
    return np.where((status == Status.SIGNED) | np.isnan(out), np.inf, out)


class Scorer(NamedTuple):
    """Scores any learner on these windows."""

    batch: Batch
    windows: Windows
    max_paths: int | None

    def take(self, rows: Array) -> "Scorer":
        return Scorer(self.batch.take(rows), self.windows.take(rows), self.max_paths)

    @property
    def blocks(self) -> Array:
        """Of each origin. Blocks are equal shares of a series' own origins, whatever else is in the batch."""
        valid = self.windows.origins.reshape(len(self.batch), -1) >= 0
        rank = np.cumsum(valid, axis=1) - 1
        total = np.maximum(valid.sum(axis=1, keepdims=True), 1)
        return (rank * N_BLOCKS // total).reshape(self.windows.origins.shape)

    @property
    def counts(self) -> Array:
        """The origins, by series and block."""
        valid = self.windows.origins >= 0
        n = len(self.batch)
        slot = (np.arange(n)[:, None, None] * N_BLOCKS + self.blocks)[valid]
        return np.bincount(slot, minlength=n * N_BLOCKS).reshape(n, N_BLOCKS)

    def score(self, learner: Learner, *kinds: str) -> Array:
        """By kind, series and block; infinite where the model cannot be fitted."""
        blocks = self.blocks
        size = len(self.batch) * N_BLOCKS
        sums = np.zeros((len(kinds), size))
        for found in cross_validate(learner, self.batch, self.windows, max_paths=self.max_paths):
            slot = found.series * N_BLOCKS + blocks[found.series, found.fold, found.origin]
            sums += [
                np.bincount(slot, _score_cases(found, kind, self.batch.length), size)
                for kind in kinds
            ]
        return sums.reshape(len(kinds), -1, N_BLOCKS)
