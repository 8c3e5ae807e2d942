"""The test of interventions at known times."""

from typing import Any

import numpy as np
from scipy import stats

from sk_rminar._common import MAX_TERMS, check_whole
from sk_rminar._fit.results import HypothesisResult
from sk_rminar.interventions._null_model import NullModel, kind_of, read_deltas
from sk_rminar.interventions._robust_null import null_for
from sk_rminar.interventions._statistics import bootstrap_pvalue

MAX_BOOT = 100_000


def score_test(
    forecaster: Any,
    times: Any,
    delta: Any = 1.0,
    external: bool | None = None,
    n_boot: int = 0,
    params: Any = None,
    series: Any = None,
    robust: bool | None = None,
) -> HypothesisResult:
    """Test that nothing happened at known times.

    An intervention is a regressor that is 1 at its time, and is multiplied by ``delta`` at each
    later step. Several are tested together. By default the test allows for overdispersion, serial
    dependence, seasons, a trend and a drifting level, whether or not the forecaster does.

    Parameters
    ----------
    forecaster : fitted forecaster of this package
        One with a recursive model, fitted without these interventions.
    times : label or list of labels
        When each begins, as in the index of ``y``.
    delta : float or list of float, default 1
        0 is a spike, 1 a step, and a number between them a shift that fades. One for all, or for each.
    external : bool, optional
        For INGARCH with ``robust=False``: whether the effects stay out of the feedback from the
        mean. By default they do if the forecaster has ``external=True``.
    n_boot : int, default 0
        With more than 0, the p-value is from this many series simulated under the null, and not
        from the chi-square law. That is better for a spike, which rests on a single value.
    params : dict or pandas.Series, optional
        Values to test at in place of the estimates, by their names in ``params_``.
    series : label, optional
        On a panel, the series. One of a pooled fit is first fitted alone.
    robust : bool, optional
        If True, the null is the model of :func:`effect`, with the forecaster's regressors, seasons,
        holidays and exposure. If False, it is the forecaster's own model, as in tscount, and the
        test is only as right as that is. True unless ``external`` or ``params`` is given.

    Returns
    -------
    HypothesisResult
        With ``statistic``, ``pvalue``, ``df`` and ``null``.

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_rminar import INGARCHForecaster, interventions
    >>> from sk_rminar.process import INGARCHProcess
    >>> y = pd.Series(INGARCHProcess(3.0, [0.4], []).simulate(200, 0))
    >>> y[120:] += 4
    >>> model = INGARCHForecaster(q=0).fit(y)
    >>> interventions.score_test(model, 120, delta=1).pvalue < 0.05
    True
    """
    model = NullModel.of(forecaster, series, external)
    n_boot = check_whole("n_boot", n_boot, 0, MAX_BOOT)
    model = model if params is None else model.at(params)
    places = model.places(times)
    deltas = read_deltas(delta)
    check_whole("the number of times", len(places), 1, MAX_TERMS)
    if len(deltas) not in (1, len(places)):
        raise ValueError(
            f"There are {len(places)} times and {len(deltas)} values of delta. Give one delta, or one for each time."
        )
    deltas = np.resize(deltas, len(places))
    named = " or ".join(
        f"{kind_of(decay)} at {time}"
        for time, decay in zip(model.times[places], deltas, strict=True)
    )
    null = null_for(model, robust, external=external, params=params)
    statistic, *simulated = null.joint_statistics(places, deltas, n_boot).tolist()
    # A step at the first value is the intercept, but for the means before the sample.
    if np.isnan(statistic) or ((places == 0) & (deltas == 1)).any():
        raise ValueError(
            f"A {named} cannot be tested: it is repeated, or the model already has it, or the fit uses "
            "no value that it would change. Leave it out."
        )
    if n_boot:
        pvalue = bootstrap_pvalue(statistic, np.array(simulated)[~np.isnan(simulated)])
    else:
        pvalue = stats.chi2.sf(statistic, len(places))
    return HypothesisResult(statistic, float(pvalue), len(places), f"there is no {named}")
