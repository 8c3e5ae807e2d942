"""A catalogue of series in a long frame: fitted once, and kept up to date."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sk_rminar._atomic import atomic
from sk_rminar._common import MAX_HORIZON, MAX_PATHS, check_whole
from sk_rminar._data import frames
from sk_rminar._data.tables import other_names, tidy_long
from sk_rminar._warnings import warn
from sk_rminar.panel import _aggregate, _answers, _arguments, _catalogue, _report, _validation
from sk_rminar.panel._answers import Question
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._opening import Opened, given_back, layout_of, open_frame, rules_of
from sk_rminar.panel._results import times_at, with_new_ids
from sk_rminar.panel._storage import HeldInParts

_AS_IN_FIT = "An update needs the columns that fit used."


class PanelForecaster(HeldInParts, BaseEstimator):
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
        Keep negative values, so that their series is forecast as signed; or set them to zero.
        For demand, clip: a signed series leaves the pool, and may get a constant mean.

    Attributes
    ----------
    report_ : pandas.DataFrame
        By id: its ``status`` ("ok", "new", "borrowed", "fallback", "stopped" or "skipped"), its
        ``model``, the time of its ``last_row``, ``n_obs``, ``n_stockouts``, ``n_returns``, and the
        ``reason`` for anything that was skipped or mended.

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
    _skipped: dict[Any, str]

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
        site, rules, form, commons, readings, X, _ = self._open(frame, X)
        found = _catalogue.fit(site, rules, commons, readings, X)
        self._form = form
        self._skipped = {}
        return self._hold(found)

    @atomic
    def update(self, frame: Any, refit: bool | str = False, X: Any = None) -> Self:
        """Take in new rows, restated rows and new items.

        Parameters
        ----------
        frame : pandas, polars or Dask DataFrame
            With the columns that ``fit`` used. A row replaces any of the same id and time.
        refit : {False, "params", True}, default False
            Keep the estimates; or estimate the chosen models again; or also search again. New
            items are fitted in any case, under what the catalogue shares.
        X : pandas, polars or Dask DataFrame, optional
            As in :meth:`fit`.

        Returns
        -------
        PanelForecaster
        """
        refit = _arguments.read_refit(refit)
        site = self._site
        rules = rules_of(self._form)
        commons = self._commons
        reader = rules.reader
        names = list(commons.encoder.levels)
        frame = tidy_long(frames.as_table(frame, "frame"), reader.columns, advice=_AS_IN_FIT)
        frame = frame[reader.columns]
        if X is None and (absent := other_names(names, reader.regressors)):
            raise ValueError(f"The model took the regressors {absent} from X in fit. Pass X again.")
        X = site.split(_arguments.with_columns(X, "X", reader.columns[:2], names), reader.id_col)
        readings = _catalogue.read_more(site, rules, frame, commons.calendar, commons.encoder)
        old = Catalogue(commons, self._shards, {})
        self._hold(_catalogue.update(site, rules, old, readings, X, refit))
        self._form = self._form | {"ids": with_new_ids(self._form["ids"], self._ids())}
        return self

    def _open(self, frame: Any, X: Any) -> Opened:
        return open_frame(self.get_params(deep=False), frame, X, lasting=True)

    def _hold(self, found: Catalogue) -> Self:
        """A series that was skipped stays in the report until it has rows that can be used."""
        self._commons = found.commons
        self._shards = found.shards
        earlier = pd.Index(list(self._skipped), tupleize_cols=False)
        held = earlier.isin(self._ids()) if len(earlier) else []
        still = {
            label: why
            for (label, why), has in zip(self._skipped.items(), held, strict=True)
            if not has
        }
        self._skipped = still | found.refused
        _report.warn_about(found.notices, found.refused)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "_form" in vars(self)

    def _ids(self) -> pd.Index:
        site = self._site
        parts = site.get([site.defer(_aggregate.ids_of)(shard) for shard in self._shards])[0]
        first, *rest = (ids for ids in parts if ids is not None)
        return first.append(rest)

    @property
    def report_(self) -> pd.DataFrame:
        site = self._site
        name = " ".join(repr(self._form["forecaster"]).split())
        parts = [site.defer(_report.part_report)(own, self._commons, name) for own in self._shards]
        return _report.whole_report(site.get(parts)[0], self._skipped, self._form["id_col"])

    # Forecasting

    def _parts(self, X_future: Any) -> list[tuple[Any, Any]]:
        """Each shard, with its future regressors."""
        site = self._site
        names = list(self._commons.encoder.levels)
        keys = [self._form["id_col"], self._form["time_col"]]
        if X_future is not None and not names:
            warn("X_future is not used, since the model was fitted without regressors.")
        X = _arguments.with_columns(X_future, "X_future", keys, names)
        return list(zip(self._shards, site.split(X, keys[0]), strict=True))

    def _origin(self, origin: Any) -> int:
        step = _arguments.read_origin(origin, self._commons)
        if step < self._commons.earliest:
            raise ValueError(f"origin={origin!r} is before the first row. Use a later time.")
        return step

    def _answer(self, work: Any, X_future: Any, columns: dict[str, Any]) -> Any:
        site = self._site
        commons = self._commons
        parts = [site.defer(work)(shard, commons, X) for shard, X in self._parts(X_future)]
        empty = partial(
            layout_of(self._form).empty, times_at(commons.calendar, np.zeros(0)), columns
        )
        return given_back(site.frame(parts, empty), self._form)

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
        X_future : pandas, polars or Dask DataFrame, optional
            The id, the time and the regressors over the horizon. Without an id, it applies to
            every series.
        origin : time or "latest", optional
            The time that all series count their steps from. Those that stopped long before it are
            left out. By default each counts from its own last row, but under ``gaps="zero"`` from
            the latest time.

        Returns
        -------
        DataFrame
            The id, the time, ``mean``, and a column such as ``q0.9`` for each quantile.
        """
        self._check_fitted()
        rules = rules_of(self._form)
        origin = "latest" if origin is None and rules.reader.gaps == "zero" else origin
        question = Question(
            _arguments.read_steps(fh),
            _arguments.read_quantiles(quantiles),
            None if origin is None else self._origin(origin),
        )
        work = partial(_answers.predict_part, rules, layout_of(self._form), question)
        return self._answer(work, X_future, question.columns)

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
        self._check_fitted()
        given = {"lead_time": lead_time, "service_level": service_level}
        terms = {k: _arguments.read_by_id(k, v, self._form["id_col"]) for k, v in given.items()}
        rules = rules_of(self._form)
        step = self._origin("latest" if origin is None else origin)
        work = partial(_answers.reorder_part, rules, layout_of(self._form), terms, step)
        return self._answer(work, X_future, _answers.REORDER_COLUMNS)

    def aggregate(
        self,
        groups: Any,
        fh: Any,
        quantiles: Any = None,
        X_future: Any = None,
        origin: Any = "latest",
        n_paths: int = 1000,
    ) -> Any:
        """Forecast the totals of groups of series, such as stores or categories.

        Every call adds up the same joint paths, so different groupings agree. On them the series
        move together as their recent forecast errors have.

        Parameters
        ----------
        groups : pandas, polars or Dask DataFrame
            The id and the columns to group by. A group is one combination of those, and an id may
            be in several. With the id alone, the result is the grand total.
        fh, quantiles, X_future, origin
            As in :meth:`predict`. Items that stopped long ago add nothing.
        n_paths : int, default 1000
            Far quantiles need more.

        Returns
        -------
        DataFrame
            A row for each group and time, with ``mean`` and the quantiles.
        """
        site = self._site
        form = self._form
        rules = rules_of(self._form)
        step = self._origin("latest" if origin is None else origin)
        question = Question(_arguments.read_steps(fh), _arguments.read_quantiles(quantiles), step)
        n_paths = check_whole("n_paths", n_paths, 1, MAX_PATHS)
        taken = [form["time_col"], *question.columns]
        table = _aggregate.Groups.read(groups, form["id_col"], taken)
        _aggregate.check_ids(rules, table, self._ids(), list(self._skipped))
        parts = self._parts(X_future)
        found = _aggregate.aggregate(site, rules, question, table, n_paths, self._commons, parts)
        if form["origin"] and (own := frames.origin_of(groups)):
            form = form | {
                "origin": form["origin"] | {"types": form["origin"]["types"] | own["types"]}
            }
        return given_back(site.frame([found], lambda: found.iloc[:0]), form, *table.labels.columns)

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
        question = Question(steps, levels, mean=alias)
        names = [self.id_col, self.time_col, _validation.CUTOFF, self.target_col, alias, *levels]
        if not isinstance(alias, str) or len(set(names)) < len(names):
            raise ValueError(
                f"The result would have the columns {names}. Give each a name of its own."
            )
        stride = steps[-1] if step_size is None else step_size
        stride = check_whole("step_size", stride, 1, MAX_HORIZON)
        n_windows = check_whole("n_windows", n_windows, 1, MAX_HORIZON)
        back = steps[-1] + stride * np.arange(n_windows)[::-1]
        site, rules, form, commons, readings, X, _ = self._open(frame, X)
        layout = layout_of(form)
        commons, parts = _validation.cross_validate(
            site, rules, layout, question, commons, readings, X, back, refit
        )
        times = times_at(commons.calendar, np.zeros(0))
        columns = {_validation.CUTOFF: times.dtype, self.target_col: float} | question.columns
        return given_back(site.frame(parts, partial(layout.empty, times, columns)), form)
