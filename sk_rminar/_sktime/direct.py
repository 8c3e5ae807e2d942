"""The direct forecaster."""

from collections.abc import Sequence
from typing import Any, Self

import pandas as pd

from sk_rminar._fit.results import Summary
from sk_rminar._models.direct.learner import DirectLearner
from sk_rminar._models.direct.member import DirectMember
from sk_rminar._models.direct.summary import effect_table, summarise
from sk_rminar._sktime.base import BaseCountForecaster, read_for
from sk_rminar._sktime.results import title_of
from sk_rminar._spec.upper import read_upper


class DirectRMINARForecaster(BaseCountForecaster):
    """A regression of each future value on simple forecasts of it, learned across the panel.

    Filters make dozens of simple forecasts from levels, seasonal indices and past cycles. Their weights,
    and the law around their sum, are smooth functions of the horizon and of each series' recent
    record, and are fitted to the panel's own multi-step errors. The fit starts from weights
    learned on simulated data, so a short series gets a sensible forecast too.

    ``predict`` gives the mean; quantiles, intervals, distributions and paths are whole numbers.

    Parameters
    ----------
    sp : "auto", float or list of float, default "auto"
        The seasonal periods. "auto" takes them from the calendar. A number also brings in the
        calendar's longer seasons, and 1 means none. Of a list, the three shortest are used.
        Where the times have no calendar, or the values clearly follow another, the periods are
        found in the values, unless there are regressors or holidays. A list is taken as it is.
    holidays
        As in :class:`RMINARForecaster`. Dates that stood out in past years or months are found with
        or without it.
    exposure : label, optional
        The column of ``X`` that the mean is proportional to. Where it is 0 the forecast is 0, and
        the value tells the fit nothing.
    gaps, n_jobs, random_state
        As in :class:`RMINARForecaster`.
    upper : int or str, optional
        The counts are out of this many: a number, or a column of ``X``, which is then also the
        exposure. No forecast has any probability above it.
    neighbours : pandas.DataFrame, array or SciPy sparse matrix, optional
        A square matrix whose entry (i, j) is the weight of series j on series i. A frame is
        matched by label. Each forecast then also draws on the recent mean of the series'
        neighbours. ``pretrain`` does not use it.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sk_rminar import DirectRMINARForecaster
    >>> days = pd.date_range("2024-01-01", periods=364)
    >>> y = pd.Series(np.random.default_rng(0).poisson(np.where(days.dayofweek < 5, 20, 5)), days)
    >>> model = DirectRMINARForecaster().fit(y)
    >>> (model.predict(fh=range(1, 8)) > 12).tolist()
    [True, True, True, True, True, False, False]
    >>> reorder_point = model.predict_total(fh=range(1, 8)).ppf(0.95)
    """

    _tags = {"capability:pretrain": True}

    def __init__(
        self,
        sp: str | float | Sequence[float] = "auto",
        holidays: Any = None,
        exposure: Any = None,
        gaps: str = "error",
        n_jobs: int | None = None,
        random_state: Any = None,
        upper: Any = None,
        neighbours: Any = None,
    ) -> None:
        self.sp = sp
        self.holidays = holidays
        self.exposure = exposure
        self.gaps = gaps
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.upper = upper
        self.neighbours = neighbours
        super().__init__()

    def _learner(self) -> DirectLearner:
        upper = read_upper(self.upper)
        pretrained = getattr(self, "prior_", None)
        return DirectLearner(self.sp, self.holidays, self.exposure, upper, self.n_jobs, pretrained)

    def _neighbours(self) -> Any:
        return self.neighbours

    def _pretrain(self, y: pd.DataFrame, X: pd.DataFrame | None = None, fh: Any = None) -> Self:
        """Learn the weights that later fits start from, and the effects that short series borrow."""
        self.prior_ = self._learner().pretrain(read_for(self, y, X))
        return self

    @property
    def periods_(self) -> tuple[float, ...]:
        """The seasonal periods in use."""
        seasons = self._fitted.ensemble.members[0].fit.filters.seasons
        return tuple(period for period in seasons.periods if period > 1)

    @property
    def effects_(self) -> Any:
        """The coefficient of each regressor and holiday: on the log scale, unless the data are signed."""
        return self._labelled(self._fitted.table(effect_table, DirectMember))

    def summary(self, series: Any = None) -> Summary:
        """Which levels and seasons the forecasts lean on, as text or in a notebook.

        On a panel it shows the mean over the series, or the named ``series``.
        """
        return summarise(title_of(self), self._fitted, series)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Parameters for sktime's conformance suite."""
        return [{}, {"sp": [2, 6]}]
