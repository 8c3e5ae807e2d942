"""A catalogue of series in a long frame: fitted once, and kept up to date."""

from copy import copy, deepcopy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from sk_rminar._archive.versioned import Versioned
from sk_rminar._atomic import atomic
from sk_rminar._common import MAX_HORIZON, MAX_PATHS, check_option, check_whole
from sk_rminar._data import frames
from sk_rminar._data.long import LongReader
from sk_rminar._data.regressors import Encoder
from sk_rminar._data.tables import other_names, tidy_long
from sk_rminar._data.values import is_plain
from sk_rminar._engine.catalogue.shard import Shard
from sk_rminar._sktime.base import BaseCountForecaster, learner_of, periods_of, seed_of
from sk_rminar._warnings import warn
from sk_rminar.panel import (
    _aggregate,
    _answers,
    _arguments,
    _catalogue,
    _reading,
    _report,
    _storage,
    _validation,
)
from sk_rminar.panel._answers import Question
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._results import Layout, times_at, with_new_ids
from sk_rminar.panel._rules import Rules
from sk_rminar.panel._site import Site

# Parameters of a forecaster that name a regressor.
_NAMING = ("exposure", "upper")


class _Opened(NamedTuple):
    """A frame that is ready to be fitted."""

    site: Site
    rules: Rules
    form: dict[str, Any]
    commons: Any
    readings: list[Any]
    X: list[Any]
    times: Any  # an index of the type that results have, where that was needed early


class PanelForecaster(Versioned, BaseEstimator):
    """Forecast every series of a long frame, and keep the forecasts up to date.

    The frame has a row for each id and time, in any order. It may be of pandas, polars or Dask,
    and results are of the same kind. On Dask the fitted model stays on the workers, in parts.

    Parameters
    ----------
    forecaster : forecaster of this package
        It is not changed. Its ``n_jobs`` sets the threads, and its ``gaps`` what absent rows mean.
        With ``gaps="zero"``, a series that has not stopped has zeros up to the latest time.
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
    >>> model.update(tonight, refit="params").predict(2, quantiles=[0.5])
      unique_id  ds  mean  q0.5
    0         a   9   4.0   4.0
    1         a  10   4.0   4.0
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
        site, rules, form, commons, readings, X, _ = self._open(frame, X, lasting=True)
        found = _catalogue.fit(site, rules, commons, readings, X)
        self._form, self._skipped = form, {}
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
        check_option("refit", refit, (False, "params", True))
        site, rules, commons = self._site, self._rules(self._form), self._commons
        reader, names = rules.reader, list(commons.encoder.levels)
        frame = tidy_long(frames.as_table(frame, "frame"), reader.columns)[reader.columns]
        if X is None and (absent := other_names(names, reader.regressors)):
            raise ValueError(f"The model took the regressors {absent} from X in fit. Pass X again.")
        X = site.split(_arguments.with_columns(X, "X", reader.columns[:2], names), reader.id_col)
        readings = _catalogue.read_more(site, rules, frame, commons.calendar, commons.encoder)
        old = Catalogue(commons, self._shards, {})
        self._hold(
            _catalogue.update(
                site, rules, old, readings, X, refit if refit == "params" else bool(refit)
            )
        )
        self._form = self._form | {"ids": with_new_ids(self._form["ids"], self._ids())}
        return self

    def _open(self, frame: Any, X: Any, lasting: bool) -> _Opened:
        if not isinstance(self.forecaster, BaseCountForecaster):
            raise TypeError(
                f"forecaster must be one from sk_rminar, such as RMINARForecaster(); got {self.forecaster!r}."
            )
        check_option("errors", self.errors, ("raise", "skip"))
        check_option("returns", self.returns, ("keep", "clip"))
        origin, frame = frames.origin_of(frame), frames.as_table(frame, "frame")
        site, keys = Site(), [self.id_col, self.time_col]
        if frames.is_dask(frame):
            site = _dask_site(
                frame.npartitions, frame.index.name == self.id_col and frame.known_divisions
            )
        own = [self.target_col, *([] if self.available_col is None else [self.available_col])]
        if len({*keys, *own}) < len(keys + own):
            raise ValueError("id_col, time_col, target_col and available_col must all differ.")
        X, offered = _arguments.read_regressors(X, "X" if lasting else "X_future", keys, own)
        frame = tidy_long(frame, keys + own)
        names = self._regressor_names(
            site, frame, keys + own, offered, X is not None or not lasting
        )
        by_time = X is not None and self.id_col not in X.columns
        absent = [name for name in other_names(names, frame.columns) if by_time and name in offered]
        held = [name for name in names if name not in absent]
        frame = tidy_long(frame, keys + own + held)
        if not lasting and (unused := [c for c in frame.columns if c not in keys + own + held]):
            warn(
                f"The columns {unused} are not used. To use them as regressors, pass their future values as X_future."
            )
        form = self.get_params(deep=False) | {
            "forecaster": self.forecaster.clone(),
            "regressors": [column for column in frame.columns if column in held],
            "ids": pd.Index(getattr(frame, "_meta", frame)[self.id_col].iloc[:0]).rename(None),
            "origin": origin,
            "on_dask": site.is_lazy,
        }
        rules, seed = self._rules(form, lasting), seed_of(form["forecaster"])
        rules.learner.check_options()
        frame, X, times = frame[rules.reader.columns], X if names else None, None
        found = _reading.overview(site, rules, frame, Encoder.learn(X[absent] if absent else None))
        if site.is_lazy and not lasting:
            found, times = _result_times(site, found, frame._meta[self.time_col])
        routed = lasting or (X is not None and not by_time)
        commons, readings = _catalogue.read_first(site, rules, frame, found, seed, routed)
        parts = site.split(X, self.id_col) if routed else [X] * len(readings)
        return _Opened(site, rules, form, commons, readings, parts, times)

    def _regressor_names(
        self, site: Site, frame: Any, used: list[Any], offered: list[Any], only_offered: bool
    ) -> list[Any]:
        if not (isinstance(self.regressors, str) and self.regressors == "auto"):
            if not isinstance(self.regressors, list | tuple | pd.Index) or set(self.regressors) & {
                *used
            }:
                raise ValueError(
                    "regressors must be 'auto' or a list of columns that have no other role, "
                    f"got {self.regressors!r}."
                )
            return list(dict.fromkeys(self.regressors))
        if only_offered:
            return offered
        others = [c for c in other_names(frame.columns, used) if frame.dtypes[c].kind not in "mM"]
        named = [getattr(self.forecaster, name, None) for name in _NAMING]
        varying = _reading.varying_columns(site, frame, self.id_col, others)
        return [name for name in others if name in varying or name in named]

    @staticmethod
    def _rules(form: dict[str, Any], lasting: bool = True) -> Rules:
        """From the parameters as they were in ``fit``."""
        forecaster = form["forecaster"]
        reader = LongReader(
            *(form[name] for name in ("id_col", "time_col", "target_col", "regressors", "freq")),
            forecaster.gaps,
            forecaster.n_jobs,
            periods_of(forecaster),
            form["available_col"],
        )  # type: ignore[call-arg]
        options = {name: getattr(forecaster, name, None) for name in ("sp", "holidays", "exposure")}
        choices = form["returns"] == "clip", form["errors"] == "skip"
        return Rules(learner_of(forecaster), reader, options, *choices, lasting)

    def _hold(self, found: Catalogue) -> Self:
        """A series that was skipped stays in the report until it has rows that can be used."""
        self._commons, self._shards = found.commons, found.shards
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

    def _check_fitted(self) -> None:
        if "_form" not in vars(self):
            raise NotFittedError("This PanelForecaster has not been fitted yet. Call fit first.")
        if "_part_names" in vars(self):
            raise ValueError(
                "This is one file of a model that was saved in parts. Load its folder."
            )

    @property
    def _site(self) -> Site:
        self._check_fitted()
        return _dask_site(len(self._shards)) if self._form["on_dask"] else Site()

    def __sklearn_is_fitted__(self) -> bool:
        return "_form" in vars(self)

    def _ids(self) -> pd.Index:
        site = self._site
        parts = site.get([site.defer(_aggregate.ids_of)(shard) for shard in self._shards])[0]
        first, *rest = (ids for ids in parts if ids is not None)
        return first.append(rest)

    @property
    def report_(self) -> pd.DataFrame:
        site, name = self._site, " ".join(repr(self._form["forecaster"]).split())
        parts = [site.defer(_report.part_report)(own, self._commons, name) for own in self._shards]
        return _report.whole_report(site.get(parts)[0], self._skipped, self._form["id_col"])

    # Forecasting

    def _parts(self, X_future: Any) -> list[tuple[Any, Any]]:
        """Each shard, with its future regressors."""
        site, names = self._site, list(self._commons.encoder.levels)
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
        site, commons = self._site, self._commons
        parts = [site.defer(work)(shard, commons, X) for shard, X in self._parts(X_future)]
        empty = partial(_layout(self._form).empty, times_at(commons.calendar, np.zeros(0)), columns)
        return _given_back(site.frame(parts, empty), self._form)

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
        rules = self._rules(self._form)
        origin = "latest" if origin is None and rules.reader.gaps == "zero" else origin
        question = Question(
            _arguments.read_steps(fh),
            _arguments.read_quantiles(quantiles),
            None if origin is None else self._origin(origin),
        )
        work = partial(_answers.predict_part, rules, _layout(self._form), question)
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
        rules, step = self._rules(self._form), self._origin("latest" if origin is None else origin)
        work = partial(_answers.reorder_part, rules, _layout(self._form), terms, step)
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
        site, form, rules = self._site, self._form, self._rules(self._form)
        step = self._origin("latest" if origin is None else origin)
        question = Question(_arguments.read_steps(fh), _arguments.read_quantiles(quantiles), step)
        n_paths, taken = (
            check_whole("n_paths", n_paths, 1, MAX_PATHS),
            [form["time_col"], *question.columns],
        )
        table = _aggregate.Groups.read(frames.in_memory(groups, "groups"), form["id_col"], taken)
        _aggregate.check_ids(rules, table, self._ids(), list(self._skipped))
        parts = self._parts(X_future)
        found = _aggregate.aggregate(site, rules, question, table, n_paths, self._commons, parts)
        if form["origin"] and (own := frames.origin_of(groups)):
            form = form | {
                "origin": form["origin"] | {"types": form["origin"]["types"] | own["types"]}
            }
        return _given_back(site.frame([found], lambda: found.iloc[:0]), form, *table.labels.columns)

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
        check_option("refit", refit, (False, "params", True))
        steps, levels = (
            _arguments.read_steps(fh),
            _arguments.read_quantiles(quantiles, level, alias),
        )
        question = Question(steps, levels, mean=alias)
        names = [self.id_col, self.time_col, _validation.CUTOFF, self.target_col, alias, *levels]
        if not isinstance(alias, str) or len(set(names)) < len(names):
            raise ValueError(
                f"The result would have the columns {names}. Give each a name of its own."
            )
        stride = (
            steps[-1] if step_size is None else check_whole("step_size", step_size, 1, MAX_HORIZON)
        )
        back = (
            steps[-1]
            + stride * np.arange(check_whole("n_windows", n_windows, 1, MAX_HORIZON))[::-1]
        )
        site, rules, form, commons, readings, X, _ = self._open(frame, X, lasting=True)
        layout, refit = _layout(form), refit if refit == "params" else bool(refit)
        commons, parts = _validation.cross_validate(
            site, rules, layout, question, commons, readings, X, back, refit
        )
        times = times_at(commons.calendar, np.zeros(0))
        columns = {_validation.CUTOFF: times.dtype, self.target_col: float} | question.columns
        return _given_back(site.frame(parts, partial(layout.empty, times, columns)), form)

    def _forecast_once(self, frame: Any, X_future: Any, question: Question) -> Any:
        """Nothing is kept, so on Dask the whole of it stays lazy."""
        site, rules, form, commons, readings, X, times = self._open(frame, X_future, lasting=False)
        found, layout = _catalogue.fit(site, rules, commons, readings, X), _layout(form)
        work = site.defer(partial(_answers.predict_part, rules, layout, question))
        parts = [
            work(shard, found.commons, own) for shard, own in zip(found.shards, X, strict=True)
        ]
        empty = partial(layout.empty, times, question.columns)
        return _given_back(site.frame(parts, empty, found.verdict), form)

    # Saving

    def __getstate__(self) -> dict[str, Any]:
        """A pickle is one object, so it gathers the parts."""
        shards = self._site.get(self._shards)[0] if self._is_in_parts else None
        model = copy(self)
        if shards is not None:
            model.__dict__.update(_shards=shards, _folder=None)
        return Versioned.__getstate__(model)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Shards are replaced and never edited, so a copy can share them."""
        model = copy(self)
        model.__dict__.update(deepcopy(self.get_params(deep=False), memo))
        return model

    @property
    def _is_in_parts(self) -> bool:
        held = vars(self)
        return "_form" in held and self._form["on_dask"] and "_part_names" not in held

    def _holding(self, shards: list[Any], names: list[str] | None = None) -> Self:
        model = copy(self)
        model.__dict__.update(_shards=shards, _part_names=names, _folder=None)
        return model

    def _save_parts(self, folder: Path) -> None:
        site, bare = self._site, self._holding([])
        names = _storage.write_parts(site, bare._holding, self._shards, folder)
        if vars(self).get("_folder") == str(
            folder.resolve()
        ):  # the files that it rested on are gone
            self._shards = _storage.read_parts(site, PanelForecaster._only_shard, names, folder)

    def _only_shard(self) -> Shard | None:
        return self._shards[0]

    def _load_parts(self, folder: Path) -> Self:
        names = self.__dict__.pop("_part_names", None) or []
        self._shards = _storage.read_parts(
            _dask_site(len(names)), PanelForecaster._only_shard, names, folder
        )
        self._folder = str(folder.resolve())
        return self


def _dask_site(n_parts: int, indexed: bool = False) -> Site:
    from sk_rminar.panel._dask import DaskSite

    return DaskSite(n_parts, indexed)


def _layout(form: dict[str, Any]) -> Layout:
    return Layout(form["id_col"], form["time_col"], form["ids"])


def _given_back(table: Any, form: dict[str, Any], *others: Any) -> Any:
    """In the kind of frame that came in."""
    keys = {name: name for name in (form["id_col"], form["time_col"], *others)}
    return frames.like(table, form["origin"], keys | {_validation.CUTOFF: form["time_col"]})


def _result_times(site: Site, found: Any, times: pd.Series) -> tuple[Any, pd.Index]:
    """The overview, and times of the results' type. Only reading text tells which that is."""
    if is_plain(times.dtype):
        return found, pd.Index([], dtype=np.int64)
    if isinstance(times.array, pd.arrays.DatetimeArray | pd.arrays.PeriodArray):
        return found, pd.Index(times)
    found = site.get(found)[0]
    return found, times_at(found.calendar, np.zeros(0))
