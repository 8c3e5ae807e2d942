"""Predictive laws as skpro distributions."""

from typing import Any

import numpy as np
import pandas as pd
from skpro.distributions.base import BaseDistribution

from sk_rminar._common import Array
from sk_rminar._engine.prediction.law import Law


class PredictiveDistribution(BaseDistribution):
    """The marginal law of each forecast; discrete where the series is whole numbers.

    ``predict_proba`` and ``predict_total`` return one. Entry (i, j) is ``cells[i, j]`` of ``law``.
    """

    _tags = {
        "capabilities:approx": ["pdfnorm"],
        "capabilities:exact": [
            "mean",
            "var",
            "energy",
            "pmf",
            "log_pmf",
            "pdf",
            "log_pdf",
            "cdf",
            "ppf",
        ],
        "distr:measuretype": "discrete",
        "distr:paramtype": "nonparametric",
    }

    def __init__(self, law: Law, cells: Any, index: Any = None, columns: Any = None) -> None:
        self.law = law
        self.cells = cells
        super().__init__(index=index, columns=columns)
        self._own = law.take(np.ravel(cells).astype(np.int64))
        if not self._own.whole.all():
            self.set_tags(
                **{"distr:measuretype": "mixed" if self._own.whole.any() else "continuous"}
            )

    def __repr__(self) -> str:
        return f"<{self.get_tag('distr:measuretype')} PredictiveDistribution of shape {self.shape}>"

    def _subset_params(
        self, rowidx: Any, colidx: Any, coerce_scalar: bool = False
    ) -> dict[str, Any]:
        cells = np.asarray(self.cells)
        cells = cells if rowidx is None else cells[np.atleast_1d(rowidx)]
        cells = cells if colidx is None else cells[:, np.atleast_1d(colidx)]
        return {"law": self.law, "cells": cells[0, 0] if coerce_scalar else cells}

    def _loc(self, rowidx: Any = None, colidx: Any = None) -> Any:
        # On a panel skpro hands over ``loc[:, columns]`` as one row key, which breaks sktime's CRPS.
        pair = isinstance(rowidx, tuple) and len(rowidx) == 2 and isinstance(rowidx[1], list)
        if pair and rowidx[0] == slice(None) and pd.Index(rowidx[1]).isin(self.columns).all():
            rowidx, colidx = None, rowidx[1]
        for wanted, held in ((rowidx, self.index), (colidx, self.columns)):
            # skpro would read a label that it cannot find as the last one.
            alike = isinstance(wanted, pd.Index) and wanted.nlevels == held.nlevels
            if alike and (absent := held.get_indexer(wanted) < 0).any():
                raise KeyError(f"The distribution has no entry for {wanted[absent.argmax()]!r}.")
        return super()._loc(rowidx, colidx)

    def _shaped(self, values: Array) -> Array:
        return values.reshape(self.shape)

    def _log_where(self, x: Any, applies: Array) -> Array:
        return self._shaped(np.where(applies, self._own.log_density(np.ravel(x)), -np.inf))

    def _mean(self) -> Array:
        return self._shaped(self._own.mean)

    def _var(self) -> Array:
        return self._shaped(self._own.var)

    def _log_pmf(self, x: Any) -> Array:
        return self._log_where(x, self._own.whole)

    def _pmf(self, x: Any) -> Array:
        return np.exp(self._log_pmf(x))

    def _log_pdf(self, x: Any) -> Array:
        return self._log_where(x, ~self._own.whole)

    def _pdf(self, x: Any) -> Array:
        return np.exp(self._log_pdf(x))

    def _cdf(self, x: Any) -> Array:
        return self._shaped(self._own.cdf(np.ravel(x).astype(float)))

    def _ppf(self, p: Any) -> Array:
        return self._shaped(self._own.quantiles(np.reshape(p, (-1, 1))))

    def _by_row(self, values: Array) -> Array:
        return self._shaped(values).sum(axis=1) if self.ndim else self._shaped(values)

    def _energy_self(self) -> Array:
        return self._by_row(self._own.distances(self._own.mean)[1])

    def _energy_x(self, x: Any) -> Array:
        score, gini = self._own.distances(np.ravel(x).astype(float))
        return self._by_row(score + gini / 2)

    def _sample(self, n_samples: int | None = None) -> Any:
        if n_samples is None:
            return super()._sample()
        # skpro's convention is NumPy's global generator.
        draws = self._own.quantiles(np.random.uniform(size=(len(self._own), n_samples))).T  # noqa: NPY002
        if not self.ndim:
            return pd.DataFrame(draws)
        rows = self.index[np.tile(np.arange(len(self.index)), n_samples)]
        levels = [rows.get_level_values(level) for level in range(rows.nlevels)]
        index = pd.MultiIndex.from_arrays(
            [np.repeat(np.arange(n_samples), len(self.index)), *levels]
        )
        return pd.DataFrame(draws.reshape(len(index), -1), index, self.columns)

    def _pmf_support(self, lower: float, upper: float, max_points: int = 100) -> Array:
        return np.arange(np.floor(lower), min(np.ceil(upper) + 1, np.floor(lower) + max_points))


def law_of(distribution: Any) -> Law | None:
    """The cells of one of our distributions, row by row; None for any other."""
    return distribution._own if isinstance(distribution, PredictiveDistribution) else None
