"""The same few series in each container, and every answer that a model gives."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal

LENGTH, FH = 160, [1, 3]
_rng = np.random.default_rng(0)
VALUES = _rng.poisson([30, 3, 12, 60], (LENGTH, 4))
PRICES = _rng.random((LENGTH, 2))
DAYS = pd.date_range("2021-03-01", periods=LENGTH)
MONTHS = pd.period_range("2001-01", periods=LENGTH, freq="M")
IDS = pd.Index(["z", "a", "m", "b"], name="id")
PAIRS = pd.MultiIndex.from_product([["s", "n"], ["y", "x"]], names=["region", "shop"])


@dataclass(frozen=True)
class Form:
    """``rng`` shuffles whatever has labels."""

    kind: str
    times: pd.Index
    regressors: bool = False

    @property
    def is_array(self):
        return self.kind in ("1d", "2d", "3d")

    def _stacked(self, values, start, stop, columns, rng):
        ids = PAIRS if self.kind == "hierarchy" else IDS
        parts = [pd.DataFrame(part, self.times[start:stop], columns) for part in values]
        frame = pd.concat(parts, keys=ids, names=[*ids.names, "t"])
        if rng is None:
            return frame
        frame = frame.swaplevel(0, 1) if ids.nlevels > 1 and rng.random() < 0.5 else frame
        return frame.iloc[rng.permutation(len(frame))]

    def y(self, start, stop, rng=None):
        values, times = VALUES[start:stop], self.times[start:stop]
        if self.is_array:
            return {"1d": values[:, 0], "2d": values, "3d": values.T[:, None]}[self.kind].copy()
        if self.kind == "series":
            return pd.Series(values[:, 0], times, name=None if rng and rng.random() < 0.5 else "y")
        if self.kind == "wide":
            frame = pd.DataFrame(values, times, IDS.tolist())
            return frame if rng is None else frame.iloc[:, rng.permutation(4)]
        return self._stacked(values.T, start, stop, ["y"], rng)

    def X(self, start, stop, rng=None):
        if not self.regressors:
            return None
        prices = [PRICES[start:stop] * (k + 1) for k in range(4)]
        if self.is_array:
            return np.array(prices).transpose(0, 2, 1) if self.kind == "3d" else prices[0]
        if self.kind in ("series", "wide"):
            X = pd.DataFrame(prices[0], self.times[start:stop], ["u", "v"])
        else:
            X = self._stacked(prices, start, stop, ["u", "v"], rng)
        return X if rng is None else X.iloc[:, ::-1]


STEPS = pd.RangeIndex(LENGTH)
FORMS = {
    "months": Form("series", MONTHS),
    "text with X": Form("series", DAYS.strftime("%Y-%m-%d"), True),
    "wide": Form("wide", pd.Index(DAYS.strftime("%Y%m%d").astype(int))),
    "panel": Form("panel", DAYS),
    "hierarchy with X": Form("hierarchy", MONTHS, True),
    "1d with X": Form("1d", STEPS, True),
    "2d": Form("2d", STEPS),
    "3d with X": Form("3d", STEPS, True),
}


def answers(model, X=None):
    """Having checked that the methods agree on labels and values."""
    mean, var = model.predict(FH, X), model.predict_var(FH, X)
    quantiles = model.predict_quantiles(FH, X, [0.25, 0.75])
    interval, law = model.predict_interval(FH, X, 0.5), model.predict_proba(FH, X)
    for table in (quantiles, interval, law):
        assert table.index.equals(var.index)
        assert table.columns.unique(0).tolist() == var.columns.tolist()
    if isinstance(mean, np.ndarray):
        mean = mean.transpose(0, 2, 1) if mean.ndim == 3 else mean
        mean = pd.DataFrame(mean.reshape(var.shape), var.index, var.columns)
    mean = pd.DataFrame(mean)
    assert mean.index.equals(var.index) and mean.columns.equals(var.columns)
    assert_array_equal(interval, quantiles)
    assert_array_equal(law.quantile([0.25, 0.75]), quantiles)
    assert_allclose(law.mean(), mean, rtol=0.05)
    return [mean, var, quantiles, pd.DataFrame(model.predict_residuals())]


def assert_same(found, expected):
    for own, other in zip(found, expected, strict=True):
        assert own.index.equals(other.index) and own.columns.equals(other.columns)
        assert_allclose(own, other, rtol=1e-9, atol=1e-9)
