"""Which family suits which data: simulate from each and fit all, then the same on real series.

python -m benchmarks.families FOLDER
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from sktime.split import ExpandingWindowSplitter

from benchmarks import _data
from sk_rminar import (
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    laws,
)
from sk_rminar.evaluation import RankedProbabilityScore, backtest
from sk_rminar.process import INARProcess, INGARCHProcess, MthINGARCHProcess, RMINARProcess

MODELS = {
    "RMINAR": RMINARForecaster(2),
    "RMINAR structural": RMINARForecaster(2, variance="nb2", distribution="structural"),
    "RMINAR feedback": RMINARForecaster(q=1, variance="level"),
    "INAR": INARForecaster(2, innovation="negbin"),
    "RCINAR": INARForecaster(2, innovation="negbin", random_coef=True),
    "INGARCH": INGARCHForecaster(family="negbin"),
    "log INGARCH": INGARCHForecaster(family="negbin", link="log"),
    "MthINGARCH": MthINGARCHForecaster(),
}
PROCESSES = {
    "RMINAR": RMINARProcess([laws.poisson(0.4), laws.poisson(0.2)], laws.poisson(2)),
    "INAR": INARProcess([0.7], laws.poisson(1.5)),
    "RCINAR": INARProcess([0.6], laws.poisson(4), coef_var=[0.15]),
    "INGARCH": INGARCHProcess(1, [0.25], [0.65], dispersion=0.1),
    "MthINGARCH": MthINGARCHProcess(1, [0.25], [0.5], laws.poisson(1)),
}


def scores(y, cv):
    """Each model's mean ranked probability score, in percent above the best."""
    found = pd.Series(
        {
            name: backtest(model, cv, y, scoring=RankedProbabilityScore(), error_score="raise")
            .iloc[:, 0]
            .mean()
            for name, model in MODELS.items()
        }
    )
    return 100 * (found / found.min() - 1)


def working_moments():
    """Squared Pearson residuals of MthINGARCH at the true parameters, by quintile of the mean."""
    rows = {}
    for own, echo in ((0.3, 0.0), (0.25, 0.5), (0.1, 0.8)):
        y = pd.Series(MthINGARCHProcess(1, [own], [echo], laws.poisson(1)).simulate(1_000_000, 0))
        mean = 2 / (1 - own - echo)
        thinned = 0.0
        means = []
        variances = []
        for past in y.shift(fill_value=0):
            thinned = 1 + own * (1 - own) * past + echo * (1 - echo) * mean + echo**2 * thinned
            mean = 2 + own * past + echo * mean
            means.append(mean)
            variances.append(2 * thinned + mean**2)
        group = pd.qcut(pd.Series(means).rank(method="first"), 5, labels=False)
        bias = (y / means).groupby(group).mean()
        pearson = ((y - means) ** 2 / variances).groupby(group).mean()
        fitted = MthINGARCHForecaster().fit(y).params_
        rows[own, echo] = {
            "y/mean low": bias.min(),
            "high": bias.max(),
            "MSPR low": pearson.min(),
            "high ": pearson.max(),
            **fitted,
        }
    return pd.DataFrame(rows).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    cv = ExpandingWindowSplitter(initial_window=500, step_length=10, fh=[1])
    table = {
        name: scores(pd.DataFrame(p.simulate(600, 0, n_paths=200).T).unstack().to_frame("y"), cv)
        for name, p in PROCESSES.items()
    }
    for name in _data.DISEASES:
        y = _data.read_disease(folder, name)
        first = _data.disease_cutoffs(len(y))[0]
        horizon = _data.DISEASE_HORIZON
        table[name] = scores(y, ExpandingWindowSplitter(np.arange(1, horizon + 1), first, horizon))
    print(
        f"Ranked probability score, percent above the best\n{pd.DataFrame(table).round(1).to_string()}"
    )
    print(
        f"\nMthINGARCH's working moments, and its estimates\n{working_moments().round(3).to_string()}"
    )


if __name__ == "__main__":
    main()
