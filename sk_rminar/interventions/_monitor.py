"""Prospective surveillance: each value against a forecast from a baseline without outbreaks."""

from copy import copy, deepcopy
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import Array, check_number
from sk_rminar._data.ids import joined
from sk_rminar._data.panel import Panel
from sk_rminar._fit.learner import FitSummary
from sk_rminar._fit.report import warn_about_fit
from sk_rminar._progress import progress
from sk_rminar._sktime.base import learner_of, linked_for, read_for, require_ours, seed_of
from sk_rminar._sktime.vector_results import VectorResultsMixin
from sk_rminar.interventions._reading import read_series, step_from
from sk_rminar.interventions._replay import WINDOW, Replay

_WINDOW_SHARE = 0.05  # of a long history, if that is more steps than the window
_PAST_FITS = 2  # that look for outbreaks before the start; the first is distorted by them


def monitor(
    forecaster: Any, y: Any, start: Any, level: float = 0.99, X: Any = None
) -> pd.DataFrame:
    """Replay surveillance from ``start`` on: test each value against what the earlier ones foretold.

    The forecaster's model is fitted to the values before ``start``, and again every 26 steps, or
    less often in a long history. A new series is fitted each time that its values double, and is
    tested from its second. Outbreaks are kept out of the baseline: those before ``start``, those
    that it flags, clear records and runs of high values, so a long or gradual one keeps alarming.
    Epidemics that come at the same time of most years stay in it, if ``y`` has dates. A level that has
    been steady from one fit to the next is accepted as the new normal, and is dropped if the old one
    is back by the fit after. A value 2.5 times as far above the baseline's mean as its peak alarms
    however wide the forecast is. No row depends on a later value.

    Parameters
    ----------
    forecaster : forecaster of this package
        Only its parameters are used, and it is not changed.
    y : pandas.Series or pandas.DataFrame
        One series, a wide frame or a panel, as for ``fit``.
    start : label
        The first time to test, such as "2011-01". For the latest value alone, give the last time.
        A period stands for its start.
    level : float, default 0.99
        The share of values that should stay within their thresholds when nothing has happened. It
        holds on average, not at each time: 0.5% to 2% of quiet weeks pass a 99% threshold.
    X : pandas.DataFrame, optional
        Regressors, as for ``fit``.

    Returns
    -------
    pandas.DataFrame
        A row for each time, or for each series and time. It has ``y``, its forecast ``mean``, the
        ``threshold``, the ``pvalue`` of so large a value, and ``alarm``: whether ``y`` is above the
        threshold, which is when the p-value is at most ``1 - level``. This is a mid-p value,
        P(Y > y) + P(Y = y) / 2, so where cases are rare a single one can alarm although its chance
        is up to twice ``1 - level``. A missing value, and the first of a series, are not tested:
        their ``pvalue`` is NaN and their ``alarm`` False.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sk_rminar import INGARCHForecaster, interventions
    >>> y = pd.Series(np.random.default_rng(0).poisson([10] * 200 + [30] * 4 + [10] * 6))
    >>> weeks = interventions.monitor(INGARCHForecaster(), y, 190)
    >>> weeks.index[weeks["alarm"]].tolist()
    [200, 201, 202, 203]
    """
    require_ours(forecaster)
    level = check_number("level", level, 0.5, 1 - 1e-9)
    learner = learner_of(forecaster)
    learner.check_options()
    panel = linked_for(forecaster, read_for(forecaster, *read_series(y, X)))
    learner.check_data(panel)
    first = step_from(panel, start, "start")
    origin = int(panel.first.min())
    end = int(panel.last.max()) + 1
    joint = isinstance(forecaster, VectorResultsMixin)
    replay = Replay(learner, panel, seed_of(forecaster.clone()), level, joint)
    ensemble = replay.fit(first)
    summary = FitSummary.of_folds(ensemble, replay.baseline(first), 1, panel.is_single)[0]
    if refusal := learner.refusal(summary, panel.context):
        raise ValueError(f"The values before start={start!r} cannot be fitted. {refusal}")
    labels = None if panel.is_single else panel.labels
    warn_about_fit(ensemble, labels, "monitor fits them again as more values come")
    for number in range(_PAST_FITS):
        ensemble = replay.fit(first) if number else ensemble
        replay.run(ensemble, origin, first, report=False)
        replay.review(first)
        replay.exclude_last_records(first)
        replay.calibrate(first)
    now = first
    with progress(end - first, "Monitoring") as bar:
        while now < end:
            window = max(WINDOW, int(_WINDOW_SHARE * (now - origin)))
            later = min(now + window, end)
            former = copy(replay)
            former.state = deepcopy(replay.state)
            accepted = replay.accept_new_levels(now, window, ensemble.upper is not None)
            replay.calibrate(now)
            replay.set_records(now)
            replay.run(replay.fit(now), now, later)
            replay.run_young(now, later)
            if accepted.any() and later < end:
                former.run(former.fit(now, accepted), now, later, accepted, report=False)
                replay.revert(former, accepted, later, window)
            replay.review(later)
            bar.update(later - now)
            now = later
    return _table(replay, panel, np.flatnonzero(replay.step >= first))


def _table(replay: Replay, panel: Panel, points: Array) -> pd.DataFrame:
    index = panel.calendar.times_at(replay.step[points])
    if not panel.is_single:
        index = joined(panel.labels[replay.owner[points]], index)
    y = replay.batch.values[points]
    columns = {name: values[points] for name, values in replay.report.items()}
    return pd.DataFrame({"y": y, **columns, "alarm": y > columns["threshold"]}, index)
