"""A catalogue of series in a long frame: fitted once, and kept up to date."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sk_rminar._atomic import atomic
from sk_rminar._common import MAX_HORIZON, check_whole
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._sktime.base import seed_of
from sk_rminar._sktime.results import check_level
from sk_rminar.panel import (
    _aggregate,
    _alerts,
    _arguments,
    _explaining,
    _fitting,
    _items,
    _pauses,
    _reorder,
    _report,
    _validation,
)
from sk_rminar.panel._input import read_frame
from sk_rminar.panel._predicting import Query, collect, predict_part
from sk_rminar.panel._results import CUTOFF
from sk_rminar.panel._storage import CatalogueStorageMixin


class PanelForecaster(CatalogueStorageMixin, BaseEstimator):
    """Forecast every series of a long frame, and keep the forecasts up to date.

    The frame has a row for each id and time, in any order. It may be of pandas, polars or Dask,
    and results are of the same kind. On Dask the fitted model stays on the workers, in parts.

    Parameters
    ----------
    forecaster : forecaster of this package
        It is not changed. Its ``n_jobs`` sets the threads, and its ``gaps`` what absent rows mean.
        With ``gaps="zero"``, a series that has not stopped has zeros up to the latest time.
        Its series may not drive each other, so ``neighbours`` and the vector model are refused.
    id_col, time_col, target_col : str
        The names of the columns.
    freq : str, optional
        The frequency of the dates, where so few have a row that it cannot be inferred.
    available_col : str, optional
        A column that is false where the item was out of stock for some or all of the step. Sales
        are then a lower bound on demand. It may instead hold the share of the step in stock.
    regressors : "auto" or list of str, default "auto"
        The columns that are regressors. "auto" takes those of ``X`` if ``fit`` is given that, and
        otherwise every other column, of numbers or categories, that changes within some series.
    errors : {"raise", "skip"}, default "raise"
        What to do with a series whose rows cannot be used. ``report_`` names those skipped.
    returns : {"keep", "clip"}, default "keep"
        Keep negative values, or set them all to zero. If kept, rare ones among counts are read as
        zero, and more make their series signed, with a warning: it leaves the pool, and may get a
        constant mean.
    static_cols : list of str, optional
        Columns with one label for each id, such as a category or a store. Items of counts that share
        a label then share their response to the inputs and, while their history is short, their
        level and season. How far is learned for each column, so a useless one is ignored. A
        regressor of text or categories that has one label for each id counts as one of these too.

    Attributes
    ----------
    report_ : pandas.DataFrame
        By id: its ``status`` ("ok", "new", "borrowed", "fallback", "stopped", "retired" or
        "skipped"), its ``model``, its ``last_row``, ``n_obs``, ``n_stockouts``, ``n_returns``, and the
        ``reason`` for anything that was skipped or mended. Then ``n_outliers``, with the time and
        the value of the latest in ``last_outlier`` and ``last_outlier_value``.
    alerts_ : pandas.DataFrame
        The new values of the last ``update`` that their forecasts could not have expected, at a false
        discovery rate of 5%: the id, the time, ``y``, the one-step ``mean``, ``pvalue`` and ``kind``
        ("spike", "typo", "drop", "zero", "run above" or "run below"). It is empty after ``fit``.

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_rminar import RMINARForecaster
    >>> from sk_rminar.panel import PanelForecaster
    >>> sales = pd.DataFrame({"unique_id": "a", "ds": range(8), "y": [3, 1, 4, 1, 5, 9, 2, 6]})
    >>> model = PanelForecaster(RMINARForecaster(p=0)).fit(sales)
    >>> tonight = pd.DataFrame({"unique_id": ["a"], "ds": [8], "y": [5]})
    >>> model.update(tonight, refit="params").predict(2, quantiles=[0.9])
      unique_id  ds  mean  q0.9
    0         a   9   4.0   8.0
    1         a  10   4.0   8.0
    """

    __module__ = "sk_rminar.panel"  # the name that saved models hold

    def __init__(
        self,
        forecaster: Any,
        id_col: Any = "unique_id",
        time_col: Any = "ds",
        target_col: Any = "y",
        freq: Any = None,
        available_col: Any = None,
        regressors: Any = "auto",
        errors: str = "raise",
        returns: str = "keep",
        static_cols: Any = None,
    ) -> None:
        self.forecaster = forecaster
        self.id_col = id_col
        self.time_col = time_col
        self.target_col = target_col
        self.freq = freq
        self.available_col = available_col
        self.regressors = regressors
        self.errors = errors
        self.returns = returns
        self.static_cols = static_cols

    # Fitting

    @atomic
    def fit(self, frame: Any, X: Any = None) -> Self:
        """Fit every series. On Dask the work is done now, and its results stay on the workers.

        Parameters
        ----------
        frame : pandas, polars or Dask DataFrame
            The id, the time, the target, and the past of any regressors.
        X : pandas, polars or Dask DataFrame, optional
            Regressors for the times that have no row in ``frame``, with the id and the time.
            Without an id it applies to every series, and may have columns that ``frame`` lacks.

        Returns
        -------
        PanelForecaster
        """
        source = read_frame(self.get_params(deep=False), frame, X)
        catalogue = _fitting.fit(source, seed_of(source.config.forecaster))
        _pauses.warn_about_closures(catalogue)
        notices = catalogue.map(
            _report.fit_notices, shared=catalogue.shared, config=catalogue.config
        )
        _report.warn_about(notices, catalogue.skipped)
        _report.warn_about(catalogue.map(_report.regressor_notices), {}, "")
        self._catalogue = catalogue
        return self

    @atomic
    def update(self, frame: Any, refit: bool | str = False, X: Any = None) -> Self:
        """Take in new rows, restated rows and new items, and list the surprises in ``alerts_``.

        Parameters
        ----------
        frame : pandas, polars or Dask DataFrame
            With the columns that ``fit`` used. A row replaces any of the same id and time. The
            ``static_cols`` may be left out; if given, they set the attributes of these items.
        refit : {False, "params", True}, default False
            Keep the estimates; or estimate the chosen models again; or also search again. New
            items are fitted in any case, under what the catalogue shares. Rows with a new category,
            or with the first change in a column, always cause a full fit.
        X : pandas, polars or Dask DataFrame, optional
            As in :meth:`fit`.

        Returns
        -------
        PanelForecaster
        """
        refit = _arguments.read_refit(refit)
        self._catalogue = _fitting.update_from_frame(self._fitted, frame, X, refit)
        return self

    @atomic
    def add_items(self, items: Any) -> Self:
        """Forecast items before their first sale, from their attributes or from a similar item.

        An item gets the level, the season and the response to the inputs of those that share its
        ``static_cols``, or of the item that it is ``like``. As ``update`` brings its rows, its
        forecast moves smoothly to its own model. The times before its first row are unknown.

        Parameters
        ----------
        items : pandas, polars or Dask DataFrame
            A row for each new id, with the ``static_cols``; a value may be missing. An optional
            column ``like`` names an item of the model, which also gives any attributes that are left
            out. A regressor's column gives the item's regular value, such as its price.

        Returns
        -------
        PanelForecaster

        Examples
        --------
        >>> import pandas as pd
        >>> from sk_rminar import RMINARForecaster
        >>> from sk_rminar.panel import PanelForecaster
        >>> kinds = {"ale": "beer", "lager": "beer", "stout": "beer", "biro": "pen", "felt": "pen"}
        >>> rows = [(i, t, 40 if k == "beer" else 4, k) for i, k in kinds.items() for t in range(60)]
        >>> sales = pd.DataFrame(rows, columns=["unique_id", "ds", "y", "kind"])
        >>> model = PanelForecaster(RMINARForecaster(p=0), static_cols=["kind"]).fit(sales)
        >>> items = pd.DataFrame({"unique_id": ["porter", "quill"], "kind": ["beer", "pen"]})
        >>> means = model.add_items(items).predict(1).set_index("unique_id")["mean"]
        >>> bool(means["porter"] > 5 * means["quill"])
        True
        """
        self._catalogue = _items.add_items(self._fitted, items)
        return self

    @atomic
    def retire(self, ids: Any) -> Self:
        """Leave items out of forecasts, reorder points and totals, until they have a sale again.

        An item keeps its history. It returns with the first update that gives it a value above zero
        after the time that is now the latest. The times between that have no row are unknown.

        Parameters
        ----------
        ids : id, list or Series of ids, or DataFrame with the id column
            The model must have them all.

        Returns
        -------
        PanelForecaster

        Examples
        --------
        >>> import pandas as pd
        >>> from sk_rminar import RMINARForecaster
        >>> from sk_rminar.panel import PanelForecaster
        >>> sales = pd.DataFrame({"unique_id": list("aaaabbbb"), "ds": [0, 1, 2, 3] * 2, "y": range(8)})
        >>> model = PanelForecaster(RMINARForecaster(p=0)).fit(sales)
        >>> model.retire(["a"]).predict(1)["unique_id"].tolist()
        ['b']
        """
        catalogue = self._fitted
        self._catalogue = catalogue.retire(_arguments.read_ids(ids, catalogue.config.id_col))
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "_catalogue" in vars(self)

    @property
    def report_(self) -> pd.DataFrame:
        catalogue = self._fitted
        name = " ".join(repr(catalogue.config.forecaster).split())
        parts = catalogue.map(_report.part_report, shared=catalogue.shared, name=name)
        return _report.whole_report(parts, catalogue.skipped, catalogue.config.id_col)

    @property
    def alerts_(self) -> pd.DataFrame:
        return _alerts.alerts_table(self._fitted)

    # Forecasting

    def predict(
        self, fh: Any, quantiles: Any = None, X_future: Any = None, origin: Any = None
    ) -> Any:
        """Forecast every series.

        Parameters
        ----------
        fh : int or list of int
            A number of steps, or the steps.
        quantiles : list of float, optional
            Levels between 0 and 1.
        X_future : pandas, polars or Dask DataFrame, or a list of them, optional
            The id, the time and the regressors over the horizon. Without an id, it applies to
            the series that match its ``static_cols``, or to all if it has none. In a list,
            a later frame overrides an earlier one.

            It may list only what is planned. Elsewhere a flag is off, a discount is 0, and a price
            stays at the series' regular value; a warning says so, unless the only gaps are in one
            flag. A regressor that changes at most steps, such as the weather, must be given in full.
        origin : time or "latest", optional
            The time that all series count their steps from. Those that stopped long before it are
            left out. By default each counts from its own last row, but under ``gaps="zero"`` from
            the latest time.

        Returns
        -------
        DataFrame
            The id, the time, ``mean``, and a column such as ``q0.9`` for each quantile.

        Examples
        --------
        What would a promotion at time 41 add?

        >>> import pandas as pd
        >>> from sk_rminar import RMINARForecaster
        >>> from sk_rminar.panel import PanelForecaster
        >>> sales = pd.DataFrame({"unique_id": "a", "ds": range(40), "y": [4, 5, 6, 15] * 10})
        >>> model = PanelForecaster(RMINARForecaster(p=0)).fit(sales.assign(promo=[0, 0, 0, 1] * 10))
        >>> plan = pd.DataFrame({"unique_id": ["a"], "ds": [41], "promo": [1]})
        >>> added = model.predict(3, X_future=plan)["mean"] - model.predict(3, X_future=plan[:0])["mean"]
        >>> added.round().tolist()
        [0.0, 10.0, 0.0]
        """
        catalogue = self._fitted
        query = Query.read(catalogue, fh, quantiles, origin)
        columns = dict.fromkeys(query.columns, float)
        return collect(catalogue, predict_part, X_future, columns, query=query)

    def explain(self, fh: Any, X_future: Any = None, origin: Any = None) -> Any:
        """Split each forecast's mean into its level, its season and each known input.

        Parameters
        ----------
        fh, X_future, origin
            As in :meth:`predict`.

        Returns
        -------
        DataFrame
            The id, the time, and the columns of :meth:`sk_rminar.RMINARForecaster.explain`. They
            multiply to ``mean``, or for a series with signed values add up to it.

        Examples
        --------
        >>> import pandas as pd
        >>> from sk_rminar import RMINARForecaster
        >>> from sk_rminar.panel import PanelForecaster
        >>> sales = pd.DataFrame({"unique_id": "a", "ds": range(40), "y": [4, 5, 6, 15] * 10})
        >>> model = PanelForecaster(RMINARForecaster(p=0)).fit(sales.assign(promo=[0, 0, 0, 1] * 10))
        >>> plan = pd.DataFrame({"unique_id": ["a"], "ds": [41], "promo": [1]})
        >>> model.explain(2, X_future=plan).round(1)
          unique_id  ds  level  season  promo  mean
        0         a  40    5.0     1.0    1.0   5.0
        1         a  41    5.0     1.0    3.0  15.0
        """
        catalogue = self._fitted
        query = Query.read(catalogue, fh, None, origin)
        stages = _explaining.explained_columns(catalogue)
        columns = dict.fromkeys([*stages, "mean"], float)
        return collect(
            catalogue, _explaining.explain_part, X_future, columns, query=query, stages=stages
        )

    def effects(self, level: float = 0.95) -> Any:
        """Each item's response to each regressor, such as a promotion's uplift, with an interval.

        The factor is the one that forecasts use, within the step of the change, so it may lean on
        the other items. The interval rests on the item's own history, so that it also holds for an
        item unlike them. It is wide where the regressor has seldom changed.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        DataFrame
            A row for each id and ``input``. The ``change`` is "0 to 1" for a flag or a category,
            "-10%" for what is always positive, such as a price, and else a step such as "+0.1". The
            last two start from the item's median. It multiplies the mean by ``factor``, between
            ``lower`` and ``upper``. The ``carryover`` is the product of the factors that one step's
            change leaves on later steps, such as the dip after a promotion. For a series with signed
            values those four are amounts added. They are missing for an item that has no median yet.

        Examples
        --------
        >>> import pandas as pd
        >>> from sk_rminar import RMINARForecaster
        >>> from sk_rminar.panel import PanelForecaster
        >>> sales = pd.DataFrame({"unique_id": "a", "ds": range(40), "y": [4, 5, 6, 15] * 10})
        >>> model = PanelForecaster(RMINARForecaster(p=0)).fit(sales.assign(promo=[0, 0, 0, 1] * 10))
        >>> model.effects()[["input", "change", "factor"]].round(1)
           input  change  factor
        0  promo  0 to 1     3.0
        """
        return _explaining.effects_table(self._fitted, check_level(level))

    def reorder_points(
        self,
        lead_time: Any,
        service_level: Any = 0.95,
        X_future: Any = None,
        origin: Any = "latest",
    ) -> Any:
        """The least stock that covers the demand of each item's lead time with a given chance.

        Parameters
        ----------
        lead_time : int, or pandas.Series, dict or DataFrame by id
            In steps. If stock is reviewed only now and then, add the steps between reviews.
        service_level : float, or pandas.Series, dict or DataFrame by id, default 0.95
            The chance of not running out within the lead time.
        X_future, origin
            As in :meth:`predict`. Items that stopped long ago are left out.

        Returns
        -------
        DataFrame
            A row for each id: the origin's time, ``lead_time``, ``service_level``, the ``mean``
            demand, ``safety_stock`` and ``reorder_point``.
        """
        catalogue = self._fitted
        terms = {"lead_time": lead_time, "service_level": service_level}
        terms = {k: _arguments.read_by_id(k, v, catalogue.config.id_col) for k, v in terms.items()}
        query = Query.read(catalogue, 1, None, "latest" if origin is None else origin)
        return collect(
            catalogue, _reorder.reorder_part, X_future, _reorder.COLUMNS, query=query, terms=terms
        )

    def aggregate(
        self,
        groups: Any,
        fh: Any,
        quantiles: Any = None,
        X_future: Any = None,
        origin: Any = "latest",
        n_paths: int = 1000,
        freq: Any = None,
    ) -> Any:
        """Forecast the totals of groups of series, such as stores, and of periods, such as weeks.

        Calls with the same ``fh`` add up the same joint paths, so days, weeks and groupings agree.
        On them the series move together as their recent forecast errors have.

        Parameters
        ----------
        groups : pandas, polars or Dask DataFrame, list of str, or None
            The id and the columns to group by. A group is one combination of those, and an id may
            be in several. With the id alone, the result is the grand total. None keeps the items apart.
            Columns of ``static_cols`` need only be named.
        fh, quantiles, X_future, origin
            As in :meth:`predict`. Items that stopped long ago add nothing.
        n_paths : int, default 1000
            Far quantiles need more.
        freq : str or int, optional
            The period to add up over, such as "W", "W-SAT" or "MS", which is cut and labelled as by
            pandas' ``resample``. A number makes runs of so many steps from the origin, each labelled
            with its last time.

        Returns
        -------
        DataFrame
            A row for each group and time, with ``mean`` and the quantiles. With ``freq``, ``partial``
            is true for a period that ``fh`` covers only in part: its total is of those steps alone.

        Examples
        --------
        >>> import pandas as pd
        >>> from sk_rminar import RMINARForecaster
        >>> from sk_rminar.panel import PanelForecaster
        >>> days = pd.date_range("2024-01-01", periods=28)
        >>> sales = pd.DataFrame({"unique_id": "a", "ds": days, "y": [1, 3] * 14})
        >>> PanelForecaster(RMINARForecaster(p=0)).fit(sales).aggregate(None, 10, freq="W")
          unique_id         ds  mean  partial
        0         a 2024-02-04  14.0    False
        1         a 2024-02-11   6.0     True
        """
        catalogue = self._fitted
        totals = _aggregate.Totals.read(Query.read(catalogue, fh, quantiles, origin), freq, n_paths)
        return _aggregate.aggregate(catalogue, totals, groups, X_future)

    def cross_validate(
        self,
        frame: Any,
        fh: Any,
        n_windows: int = 1,
        quantiles: Any = None,
        step_size: int | None = None,
        refit: bool | str = True,
        level: Any = None,
        alias: str = "mean",
        X: Any = None,
    ) -> Any:
        """Forecast from past cutoffs that are the same for all series. The model is not changed.

        Each window is fitted on the rows up to its cutoff alone, and forecasts the series that had
        begun and not stopped by then. The last window ends at the latest time.

        Parameters
        ----------
        frame, X
            As in :meth:`fit`. The windows are given the regressors as they turned out.
        fh, quantiles
            As in :meth:`predict`.
        n_windows : int, default 1
        step_size : int, optional
            The steps between cutoffs; by default the horizon.
        refit : {True, "params", False}, default True
            How each window after the first is fitted, as in :meth:`update`.
        level : list of float, optional
            Intervals in percent, such as [80], in columns named as statsforecast names them.
        alias : str, default "mean"
            The name of the mean's column, and the prefix of the intervals'.

        Returns
        -------
        DataFrame
            The id, the time, ``cutoff``, the target, the mean and the quantiles. The target is
            missing on a stock-out, where demand is unknown.
        """
        refit = _arguments.read_refit(refit)
        steps = _arguments.read_steps(fh)
        levels = _arguments.read_quantiles(quantiles, level, alias)
        names = [self.id_col, self.time_col, CUTOFF, self.target_col, alias, *levels]
        if not isinstance(alias, str) or len(set(names)) < len(names):
            raise ValueError(
                f"The result would have the columns {names}. Give each a name of its own."
            )
        stride = steps[-1] if step_size is None else step_size
        stride = check_whole("step_size", stride, 1, MAX_HORIZON)
        n_windows = check_whole("n_windows", n_windows, 1, MAX_HORIZON)
        back = steps[-1] + stride * np.arange(n_windows)[::-1]
        source = read_frame(self.get_params(deep=False), frame, X)
        query = Query(source.config, source.shared, steps, levels, mean=alias)
        return _validation.cross_validate(source, query, back, refit)


def calendar_of(forecaster: PanelForecaster) -> Calendar:
    """A fitted catalogue's calendar, for the layers above this one."""
    return forecaster._fitted.shared.calendar
