"""One series: backtests, the automatic search, and an INGARCH fit, each against its peer.

python -m benchmarks.series_speed FOLDER [--only ingarch backtests] [--scale 0.01]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, signal, stats
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.performance_metrics.forecasting.probabilistic import PinballLoss
from sktime.split import ExpandingWindowSplitter
from statsforecast.models import AutoARIMA

from benchmarks._data import read_disease
from benchmarks._designs import DESIGNS
from benchmarks._tables import print_races, progress
from benchmarks._timing import add_options, race, scaled
from sk_rminar import AutoRMINARForecaster, INGARCHForecaster, RMINARForecaster
from sk_rminar._data.batch import Batch
from sk_rminar._models.recursive.fitting.local import fit_local
from sk_rminar._spec.families import Recipe
from sk_rminar.evaluation import LogScore, backtest


def backtests(_, scale):
    n = scaled(200, scale)
    y = pd.Series(
        DESIGNS["2a"].process.simulate(1000, 0), pd.period_range("2000", periods=1000, freq="D")
    )
    cv = ExpandingWindowSplitter(initial_window=1000 - n, step_length=1, fh=[1])
    model = RMINARForecaster(3)
    races = []
    for name, metric in {
        "absolute error": MeanAbsoluteError(),
        "pinball loss": PinballLoss(),
    }.items():
        seconds = race(
            ours=lambda metric=metric: backtest(model, cv, y, scoring=metric),
            evaluate=lambda metric=metric: evaluate(model, cv, y, scoring=metric),
            naive=lambda metric=metric: evaluate(NaiveForecaster(), cv, y, scoring=metric),
        )
        races += [
            (f"`backtest`, {name}", seconds["ours"], "sktime's `evaluate`", seconds["evaluate"]),
            (
                f"`evaluate`, {name}",
                seconds["evaluate"],
                "The same on `NaiveForecaster`",
                seconds["naive"],
            ),
        ]
    grid = {"p": [1, 2, 3], "variance": ["free", "poisson", "geometric"]}
    seconds = race(
        grid=lambda: AutoRMINARForecaster(candidates=grid, cv=cv).fit(y),
        staged=lambda: AutoRMINARForecaster(cv=cv).fit(y),
        default=lambda: AutoRMINARForecaster().fit(y),
        arima=lambda: AutoARIMA().fit(y.to_numpy(dtype=float)),
    )
    slow = race(
        1, False, search=lambda: ForecastingGridSearchCV(model, cv, grid, LogScore()).fit(y)
    )
    arima = "One fit of `AutoARIMA`", seconds["arima"]
    races += [
        ("A search of 9 candidates", seconds["grid"], "`ForecastingGridSearchCV`", slow["search"]),
        ("A search of 9 candidates", seconds["grid"], *arima),
        ("The staged search on those windows", seconds["staged"], *arima),
        ("`AutoRMINARForecaster().fit`", seconds["default"], *arima),
    ]
    print_races(f"RMINAR on a series of 1,000 points, with {n} expanding windows", races)


def ingarch(folder, scale):
    y = read_disease(folder, "ecoli")
    counts = y.to_numpy()

    def looped(intercept, own, echo):
        past = mean = intercept / (1 - own - echo)
        means = np.empty(len(counts))
        for t, value in enumerate(counts):
            means[t] = mean = intercept + own * past + echo * mean
            past = value
        return means

    def filtered(intercept, own, echo):
        start = intercept / (1 - own - echo)
        return signal.lfilter(
            [1], [1, -echo], intercept + own * np.r_[start, counts[:-1]], zi=[echo * start]
        )[0]

    def minimise(means):
        def loss(point):
            return (
                -stats.poisson.logpmf(counts, means(*point)).sum() if sum(point[1:]) < 1 else 1e10
            )

        return optimize.minimize(
            loss, [0.4 * counts.mean(), 0.3, 0.3], bounds=[(1e-6, None), (0, 1), (0, 1)]
        )

    model = INGARCHForecaster(family="poisson")
    batch = Batch.from_rows(counts)
    spec = Recipe("ingarch", model.get_params()).build(batch.context)
    seconds = race(
        scaled(20, scale),
        ours=lambda: model.fit(y),
        engine=lambda: fit_local(spec, batch),
        loop=lambda: minimise(looped),
        filter=lambda: minimise(filtered),
    )
    loop = "SciPy's `minimize` on a plain loop", seconds["loop"]
    races = [
        ("`fit`", seconds["ours"], *loop),
        ("`fit`", seconds["ours"], "`minimize` on `lfilter`", seconds["filter"]),
        ("The same without sktime around it", seconds["engine"], *loop),
    ]
    print_races("Poisson INGARCH(1,1) on ecoli", races)
    progress(f"Log-likelihood {model.log_likelihood_:.6f}; SciPy {-minimise(looped).fun:.6f}")


def main():
    studies = {study.__name__: study for study in (backtests, ingarch)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    args = add_options(parser, studies).parse_args()
    warnings.simplefilter("ignore")
    for name in args.only:
        studies[name](args.folder, args.scale)


if __name__ == "__main__":
    main()
