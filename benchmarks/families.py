"""Which family suits which data: simulate from each and fit all, then the same on real series.

python -m benchmarks.families FOLDER [--scale SHARE]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from sktime.split import ExpandingWindowSplitter

from benchmarks import _data
from benchmarks._tables import print_rows, print_table
from benchmarks._timing import scaled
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
    "RMINAR(2)": RMINARForecaster(2),
    "RMINAR(2), structural": RMINARForecaster(2, variance="nb2", distribution="structural"),
    "RMINAR with feedback": RMINARForecaster(q=1, variance="level"),
    "INAR(2)": INARForecaster(2, innovation="negbin"),
    "RCINAR(2)": INARForecaster(2, innovation="negbin", random_coef=True),
    "INGARCH(1,1)": INGARCHForecaster(family="negbin"),
    "INGARCH(1,1), log link": INGARCHForecaster(family="negbin", link="log"),
    "MthINGARCH(1,1)": MthINGARCHForecaster(),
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


def working_moments(length):
    """Squared Pearson residuals of MthINGARCH at the true parameters, by quintile of the mean."""
    rows = {}
    for own, echo in ((0.3, 0.0), (0.25, 0.5), (0.1, 0.8)):
        y = pd.Series(MthINGARCHProcess(1, [own], [echo], laws.poisson(1)).simulate(length, 0))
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
        rows[f"{own}, {echo}"] = {
            "Outcome over working mean": f"{bias.min():.2f} to {bias.max():.2f}",
            "Squared Pearson residual": f"{pearson.min():.2f} to {pearson.max():.2f}",
            "Estimated α, β": f"{fitted['lag1']:.3f}, {fitted['feedback1']:.3f}",
        }
    title = f"MthINGARCH's working moments, over the quintiles of the mean of {length:,} points"
    print_rows(title, rows, "α, β")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--scale", type=float, default=1.0, help="of the sizes, for a trial run")
    args = parser.parse_args()
    n = scaled(200, args.scale)
    warnings.simplefilter("ignore")
    cv = ExpandingWindowSplitter(initial_window=500, step_length=10, fh=[1])
    table = {
        name: scores(pd.DataFrame(p.simulate(600, 0, n_paths=n).T).unstack().to_frame("y"), cv)
        for name, p in PROCESSES.items()
    }
    for name in _data.DISEASES:
        y = _data.read_disease(args.folder, name)
        first = _data.disease_cutoffs(len(y))[0]
        horizon = _data.DISEASE_HORIZON
        table[name] = scores(y, ExpandingWindowSplitter(np.arange(1, horizon + 1), first, horizon))
    title = "Ranked probability score, in percent above the best model of each column"
    print_table(title, pd.DataFrame(table), "Model", "{:.1f}")
    working_moments(scaled(1_000_000, args.scale))


if __name__ == "__main__":
    main()
