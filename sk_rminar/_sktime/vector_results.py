"""What a fitted vector model shows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sk_rminar._common import MAX_HORIZON, MAX_LAG, Array, check_cells, check_whole
from sk_rminar._fit.results import HypothesisResult, Summary
from sk_rminar._models.recursive.inference.diagnostics import diagnose
from sk_rminar._models.vector import implied
from sk_rminar._models.vector.causality import causality
from sk_rminar._models.vector.fitted import VectorFit
from sk_rminar._models.vector.grid import AlignedBatch
from sk_rminar._models.vector.inference import VectorInference
from sk_rminar._models.vector.recursion import VectorRecursion
from sk_rminar._models.vector.summary import series_table, summarise
from sk_rminar._sktime.results import LikelihoodMixin, check_level, title_of
from sk_rminar.process import VectorRMINARProcess


class VectorResultsMixin(LikelihoodMixin):
    """The estimates, tests and tables of a vector model. Arrays have the series in ``params_``'s order."""

    @property
    def _vector(self) -> VectorFit:
        return self._fitted.ensemble.members[0].fit

    def _inference(self) -> VectorInference:
        """The fit's stages on its sample. They are as large as the data, so they are not kept."""
        return VectorInference(self._vector, self._fitted.sample.batch)

    def _errors(self) -> Array:
        """The standard errors by series and parameter, computed once."""
        memo = self._fitted.memo
        if "stderr" not in memo:  # they cost as much as the fit
            memo["stderr"] = self._inference().stderr
        return memo["stderr"]

    def _likelihood(self, name: str) -> float:
        return self._inference().criteria[name]

    def _matrices(self, by_lag: list[sparse.csr_array]) -> Any:
        """Sparse matrices by lag as users get them: as one dense array, unless there is a network."""
        if self._vector.spec.links.network is not None:
            return by_lag
        n = len(self._vector)
        check_cells(float(n) * n * len(by_lag), "The coefficient matrices")
        return np.array([matrix.toarray() for matrix in by_lag]).reshape(-1, n, n)

    def _positions(self, series: Any) -> Array:
        """The increasing rows of the series with this label, or these labels."""
        several = isinstance(series, list | np.ndarray | pd.Index)
        places = [self._fitted.position(one) for one in (series if several else [series])]
        return np.unique(np.array(places, dtype=np.int64))

    @property
    def coef_(self) -> Any:
        """``coef_[k][i, j]`` is the mean effect of series j on series i, at the k-th lag from 0.

        It is an array; in the network form, a list of SciPy sparse arrays.
        """
        return self._matrices(self._vector.coefs)

    @property
    def coef_var_(self) -> Any:
        """The variances of those coefficients. In a network, one draw acts on all neighbours."""
        return self._matrices(self._vector.coef_variances)

    @property
    def intercept_(self) -> Array:
        """The mean of each series' random intercept, at the average exposure of all series."""
        return self._vector.theta[:, 0].copy()

    @property
    def intercept_var_(self) -> Array:
        """The variance of each series' random intercept."""
        return self._vector.basis[:, 0].copy()

    @property
    def shock_correlation_(self) -> pd.DataFrame:
        """The correlations of the random intercepts; under "level" or "negbin", of the whole errors.

        Where counts share a shock to their growth, they are those of the errors beyond Poisson noise.
        """
        loadings = self._vector.loadings
        labels = self._fitted.panel.labels
        check_cells(float(len(labels)) ** 2, "The correlations")
        np.fill_diagonal(matrix := loadings @ loadings.T, 1.0)
        return pd.DataFrame(matrix, labels, labels)

    @property
    def n_iter_(self) -> int:
        """The passes that the fit took."""
        return self._vector.n_iter

    @property
    def params_(self) -> pd.DataFrame:
        """The parameters of each series' equation. A shared one is the same in every row."""
        fit = self._vector
        return fit.spec.table(fit.params, self._fitted.panel.labels, 0.0)

    @property
    def stderr_(self) -> pd.DataFrame:
        """Standard errors of ``params_``, which allow for shocks that series share.

        They are NaN for a parameter that a series lacks, or whose error the data cannot show.
        Under partial pooling they cover how far a series may differ, even if the estimates are equal.
        """
        return self._vector.spec.table(self._errors().copy(), self._fitted.panel.labels, np.nan)

    def _row(self, series: Any) -> int:
        """The row of the named series. If all series share every parameter, none need be named."""
        fit = self._vector
        if series is None and not (fit.active & ~fit.shared).any():
            return int(fit.mean_roles.active.sum(axis=1).argmax())
        return self._fitted.position(series)

    def conf_int(self, level: float = 0.95, series: Any = None) -> pd.DataFrame:
        """Confidence intervals of one series' parameters, cut at 0 where that is their bound.

        Parameters
        ----------
        level : float
            The confidence level.
        series : label, optional
            The series. It can be left out if all series share every parameter.

        Returns
        -------
        pandas.DataFrame
            The columns ``lower`` and ``upper``. The interval of a series' own variance parameter
            reaches further above the estimate than below it.
        """
        level = check_level(level)
        row = self._row(series)
        labels = self._fitted.panel.labels
        table = series_table(self._inference(), self._errors(), row, labels, level)
        return table[["lower", "upper"]]

    def cov_params(self, series: Any = None) -> pd.DataFrame:
        """The covariance matrix of one series' parameters, named as in :meth:`conf_int`."""
        fit = self._vector
        row = self._row(series)
        has = fit.active[row]
        names = fit.spec.labelled_names(row, self._fitted.panel.labels)[has]
        influence = self._inference().influence[row, has]
        return pd.DataFrame(influence @ influence.T, names, names)

    def diagnostics(self, lags: int = 10, series: Any = None) -> Any:
        """As :meth:`RMINARForecaster.diagnostics`, without ``tail_index_model``."""
        lags = check_whole("lags", lags, 1, MAX_LAG)
        spec = self._vector.spec
        labels = self._fitted.panel.labels
        own = len(spec.lags) + len(spec.feedback)
        table = diagnose(self._inference().one_step, len(labels), lags, own).set_axis(labels)
        return table if series is None else table.iloc[self._fitted.position(series)].rename(None)

    def summary(self, series: Any = None) -> Summary:
        """Estimates, errors and intervals of all series or the named one, as text or in a notebook."""
        row = None if series is None else self._fitted.position(series)
        return summarise(title_of(self), self._fitted, self._inference(), self._errors(), row)

    def test_causality(self, cause: Any, effect: Any) -> HypothesisResult:
        """Test that the past of ``cause`` does not help to predict the mean of ``effect``.

        This is Granger's non-causality, by a score test that holds under heavy tails and shared
        shocks. Any pair can be tested, also one that a mask or the network leaves unlinked.

        Parameters
        ----------
        cause, effect : label or list of labels
            Different series.

        Returns
        -------
        HypothesisResult
            With ``statistic``, ``pvalue``, ``df`` and ``null``.
        """
        causes = self._positions(cause)
        effects = self._positions(effect)
        if not (len(causes) and len(effects)) or np.isin(causes, effects).any():
            raise ValueError("cause and effect must each name a series, and different ones.")
        if not self._vector.spec.lags:
            raise ValueError("With p=0 no series reads the past. Fit with p=1 or more.")
        found = causality(self._inference(), causes, effects)
        return HypothesisResult(*found, f"{cause!r} does not drive {effect!r}")

    def impulse_response(self, n_steps: int, series: Any = None) -> pd.DataFrame:
        """What one more unit in ``series`` adds to every series' mean, 0 to ``n_steps`` steps later.

        Effects are held at their centres. Without ``series``, there is a row for each source and step.
        """
        n_steps = check_whole("n_steps", n_steps, 0, MAX_HORIZON)
        labels = self._fitted.panel.labels
        chosen = np.arange(len(labels)) if series is None else [self._fitted.position(series)]
        found = implied.linear_form(self._vector).responses(n_steps, np.array(chosen))
        index = steps = pd.RangeIndex(n_steps + 1, name="step")
        if series is None:
            index = pd.MultiIndex.from_product([labels.to_flat_index().rename("source"), steps])
        return pd.DataFrame(found.transpose(2, 0, 1).reshape(-1, len(labels)), index, labels)

    def contributions(self, series: Any = None) -> pd.DataFrame:
        """The one-step means of the history, split by where they come from.

        Parameters
        ----------
        series : label or list of labels, optional
            The series to add up; by default all.

        Returns
        -------
        pandas.DataFrame
            By time: ``background``, ``own`` and ``neighbours``, which sum to the mean, and
            ``observed``. A series counts at the times when it was observed.
        """
        fit = self._vector
        panel = self._fitted.panel
        rows = slice(None) if series is None else self._positions(series)
        grid = AlignedBatch.of(panel.batch, fit.spec)
        parts = VectorRecursion(fit, grid).contributions()[:, rows]
        y = grid.y[rows, : parts.shape[2]]
        seen = ~np.isnan(y) & (np.arange(y.shape[1]) >= fit.spec.dynamics.lost)
        sums = np.where(seen, np.concatenate([parts, y[None]]), 0.0).sum(axis=1)
        times = panel.calendar.times(grid.first + np.arange(y.shape[1]))
        columns = ["background", "own", "neighbours", "observed"]
        return pd.DataFrame(np.where(seen.any(axis=0), sums, np.nan).T, times, columns)

    def implied_moments(self) -> pd.DataFrame:
        """Each series' stationary mean and variance, with effects at their centres.

        All means are finite if ``mean_radius`` is below 1, and all variances if ``variance_radius``
        is. Beyond 1,500 series times lags, the variances and their radius are NaN.
        """
        return implied.implied_moments(self._vector, self._fitted.panel.labels)

    def to_process(self) -> VectorRMINARProcess:
        """The process with the fitted moments and independent shocks, or an error that says why not."""
        return implied.to_process(self._vector, self._fitted.panel.labels)
