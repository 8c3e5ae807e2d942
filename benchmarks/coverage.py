"""How often the default 5% tests reject, and 95% intervals hold the truth.

python -m benchmarks.coverage [--only STUDY ...] [--scale SHARE]
"""

from itertools import product

import numpy as np
import pandas as pd

from benchmarks import _counts
from benchmarks._designs import DESIGNS
from benchmarks._tables import print_rows
from benchmarks._timing import run_studies
from sk_rminar import (
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    laws,
)
from sk_rminar.process import INARProcess, INGARCHProcess, RMINARProcess

FORECASTERS = {
    "RMINAR": RMINARForecaster,
    "INAR": INARForecaster,
    "INGARCH": INGARCHForecaster,
    "MthINGARCH": MthINGARCHForecaster,
}
LENGTH = 144
LAW = np.arange(LENGTH) >= 96
FALL = 0.75  # the true effect of the law, for the power


def covered(model, name, truth):
    """By series. An error that is withheld is NaN, and counts as no claim."""
    gap = (model.params_[name] - truth).abs()
    error = model.stderr_[name]
    return (gap <= 1.96 * error).astype(float).where(error.notna())


def step_rejections(forecaster, design, n_series, factor=1.0):
    """The share of series in which a step at two thirds is significant."""
    y = _counts.counts(design, LENGTH, n_series, factor=np.where(LAW, factor, 1.0))
    return 1 - covered(forecaster.fit(y, pd.DataFrame({"law": LAW}, y.index)), "law", 0).mean()


def trend_rejections(forecaster, design, n_series, factor=1.0):
    """The same for a linear trend, which multiplies the mean by ``factor`` over the sample."""
    y = _counts.counts(design, LENGTH, n_series, factor=np.geomspace(1, factor, LENGTH))
    return 1 - covered(forecaster.set_params(trend="linear").fit(y), "trend", 0).mean()


def promotion_rejections(forecaster, design, n_series, factor=1.0):
    """The same for a promotion in a random fifth of the steps."""
    on = np.random.default_rng(1).random(LENGTH) < 0.2
    y = _counts.counts(design, LENGTH, n_series, factor=np.where(on, factor, 1.0))
    return 1 - covered(forecaster.fit(y, pd.DataFrame({"on": on}, y.index)), "on", 0).mean()


def effects_table(n_series):
    """Percent rejected without an effect, and in brackets with one, in a quarter as many series."""
    kinds = {"step": step_rejections, "trend": trend_rejections, "promotion": promotion_rejections}
    rows = {}
    for (kind, rejections), name in product(kinds.items(), FORECASTERS):
        rows[kind, name] = {}
        for design in _counts.DESIGNS:
            size = rejections(FORECASTERS[name](), design, n_series)
            power = rejections(FORECASTERS[name](), design, max(n_series // 4, 2), FALL)
            rows[kind, name][design] = f"{100 * size:.1f} ({100 * power:.0f})"
    title = f"Percent of {n_series} series whose 95% interval excludes 0, and in brackets the power"
    print_rows(title, rows, ["Effect", "Forecaster"])


def forecast_coverage(forecaster, design, n_series, horizon=12, length=LENGTH):
    """The shares of the next values, of the last ones and of their totals within 95% intervals."""
    y = _counts.counts(design, length + horizon, n_series)
    forecaster.fit(y[:length])
    future = y[length:].to_numpy()
    steps = forecaster.predict_quantiles([1, horizon], alpha=[0.025, 0.975]).to_numpy()
    total = forecaster.predict_total(horizon).quantile([0.025, 0.975]).to_numpy()
    ends = np.vstack([steps, total.reshape(1, -1)]).reshape(3, n_series, 2)
    truth = np.array([future[0], future[-1], future.sum(axis=0)])
    return ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).mean(axis=1)


def forecasts_table(n_series):
    """Percent held of the first step, the last step and the total."""
    cases = {name: (kind, {}, 12, LENGTH) for name, kind in FORECASTERS.items()}
    cases["RMINAR, from 36 values"] = (RMINARForecaster, {}, 12, 36)
    cases["RMINAR, linear trend, 48 steps"] = (RMINARForecaster, {"trend": "linear"}, 48, LENGTH)
    rows = {name: {} for name in cases}
    for (name, (kind, options, *sizes)), design in product(cases.items(), _counts.DESIGNS):
        held = forecast_coverage(kind(**options), design, n_series, *sizes)
        rows[name][design] = ", ".join(f"{100 * share:.0f}" for share in held)
    title = f"Percent of {n_series} series whose 95% intervals hold the first step, the last and the total"
    print_rows(title, rows, "Forecaster")


def coefficient_rejections(forecaster, y):
    """The share of series whose coefficients are found to be random."""
    forecaster.fit(y)
    return np.mean([forecaster.test_random_coefficients(name).pvalue < 0.05 for name in y])


def coefficients_table(n_series):
    """Percent rejected: on the six designs, under fixed coefficients, and under random ones."""
    poisson = laws.poisson
    processes = {
        "Poisson autoregression": INGARCHProcess(2, [0.5], []),
        "Negative binomial autoregression": INGARCHProcess(2, [0.5], [], 0.3),
        "Thinning": INARProcess([0.5], poisson(3)),
        "Random: Poisson 0.3, intercept 2": RMINARProcess([poisson(0.3)], poisson(2)),
        "Random: Poisson 0.3, intercept 20": RMINARProcess([poisson(0.3)], poisson(20)),
        "Random: Poisson 0.3, 0.2, intercept 2": RMINARProcess(
            [poisson(0.3), poisson(0.2)], poisson(2)
        ),
        "Random: Poisson 0.5, intercept 0.5": RMINARProcess([poisson(0.5)], poisson(0.5)),
        "Random: geometric 0.3, intercept 2": RMINARProcess(
            [laws.geometric(0.3)], laws.geometric(2)
        ),
        "Random: multiplicative 0.4": RMINARProcess([poisson(0.4)], poisson(1), error=poisson(1)),
    }
    cases = {name: (_counts.counts(name, 500, n_series), 1) for name in _counts.DESIGNS}
    for name, process in processes.items():
        y = pd.DataFrame(process.simulate(500, 0, n_paths=n_series).T)
        cases[name] = (y, len(process.coefs))
    options = {
        "Additive": {},
        "Multiplicative": {"errors": "multiplicative"},
        "With `sp=12`": {"sp": 12},
    }
    rows = {
        name: {
            k: 100 * coefficient_rejections(RMINARForecaster(p, **o), y) for k, o in options.items()
        }
        for name, (y, p) in cases.items()
    }
    title = (
        f"Percent of {n_series} series of 500 points in which `test_random_coefficients` rejects"
    )
    print_rows(title, rows, "Data", "{:.0f}")


def brief_table(n_series, length=200):
    """An event without any effect, which lasts so many steps."""
    ingarch = INGARCHProcess(3, [0.4], [], dispersion=0.05)
    rminar = RMINARProcess([laws.poisson(0.3)], laws.poisson(4))
    cases = {
        "INGARCH, log link": (INGARCHForecaster(q=0, link="log"), ingarch, 0),
        "INGARCH, identity link": (INGARCHForecaster(q=0, link="identity"), ingarch, 0),
        "INAR": (INARForecaster(), INARProcess([0.5], laws.poisson(3)), 0),
        "RMINAR": (RMINARForecaster(), rminar, 0),
        "RMINAR, signed": (RMINARForecaster(variance="constant"), ingarch, 5),
    }
    rows = {}
    for name, (model, process, shift) in cases.items():
        y = pd.DataFrame(process.simulate(length, 2, n_paths=n_series).T) - shift
        rows[name] = {}
        for steps in (1, 3, 10, 20, 40):
            X = pd.DataFrame({"event": (y.index >= 100) & (y.index < 100 + steps)})
            rows[name][steps] = covered(model.fit(y, X), "event", 0).mean()
    title = f"An event without any effect, by the steps that it lasts, in {n_series} series of {length} points"
    print_rows(title, rows, "Model", "{:.0%}")


def shocked_panel(rng, n_series, length, sd, n_groups=1):
    """Counts with the mean 4 + 0.5·y, times a shock of mean 1 that a group of series shares."""
    y = np.full((length + 20, n_series), 8.0)
    size = (length + 20, n_groups)
    shock = rng.gamma(sd**-2, sd**2, size) if sd else np.ones(size)
    for t in range(1, len(y)):
        y[t] = rng.poisson((4 + 0.5 * y[t - 1]) * shock[t, np.arange(n_series) % n_groups])
    return pd.DataFrame(y[20:])


def pooled_table(n_panels):
    """The lag's coefficient; and an event of one step and a regressor, both common and without effect."""
    rows = {}
    for name, design in {
        "20 series of 100, independent": (20, 100, 0.0),
        "20 series of 100, small shocks": (20, 100, 0.1),
        "20 series of 100, large shocks": (20, 100, 0.3),
        "20 series of 100, large shocks in 4 groups": (20, 100, 0.3, 4),
        "100 series of 30, independent": (100, 30, 0.0),
        "100 series of 30, large shocks": (100, 30, 0.3),
    }.items():
        rng = np.random.default_rng(0)
        found = []
        for _ in range(n_panels):
            y = shocked_panel(rng, *design)
            X = pd.DataFrame({"event": y.index == len(y) // 2, "price": rng.normal(size=len(y))})
            model = RMINARForecaster(variance="level", pooling="global").fit(y, X)
            truth = pd.Series({"lag1": 0.5, "event": 0.0, "price": 0.0})
            ends = model.conf_int(series=0).loc[truth.index]
            found.append(truth.between(ends["lower"], ends["upper"]))
        labels = ["Lag", "Event of one step", "Regressor"]
        rows[name] = dict(zip(labels, pd.DataFrame(found).mean(), strict=True))
    print_rows(f"Pooled RMINAR, in {n_panels} panels", rows, "Panel", "{:.0%}")


def variance_cases():
    for name in ("1a", "1c", "2a", "3a", "4a"):
        design = DESIGNS[name]
        truth = design.truth[len(design.process.coefs) + 1 :]
        yield f"Design {name}", RMINARForecaster(**design.options), design.process, truth
    geometric = RMINARProcess([laws.geometric(0.3)], laws.geometric(2))
    yield "Geometric inputs", RMINARForecaster(), geometric, [6, 0.39]
    process = INGARCHProcess(3, [0.3], [0.3], dispersion=0.3)
    yield "INGARCH dispersion", INGARCHForecaster(), process, [0.3]
    yield "The same by likelihood", INGARCHForecaster(method="ml"), process, [0.3]
    process = INARProcess([0.5], laws.nb2(3, 2))
    yield "INAR dispersion", INARForecaster(), process, [0.5]


def variance_table(n_series):
    """The lowest and the highest coverage among a model's variance parameters."""
    rows = {}
    for name, model, process, truth in variance_cases():
        rows[name] = {}
        for length in (100, 300, 1000):
            model.fit(pd.DataFrame(process.simulate(length, 7, n_paths=n_series).T))
            ends = np.array([model.conf_int(series=i)[-len(truth) :] for i in range(n_series)])
            held = ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).sum(axis=0)
            share = 100 * held / (~np.isnan(ends[..., 1])).sum(axis=0)
            rows[name][f"{length:,} points"] = f"{share.min():.0f} to {share.max():.0f}"
    title = (
        f"The lowest and highest percent among a model's variance parameters, in {n_series} series"
    )
    print_rows(title, rows, "Model")


# Each with its number of replications.
STUDIES = {
    "effects": (effects_table, 800),
    "forecasts": (forecasts_table, 800),
    "coefficients": (coefficients_table, 300),
    "brief": (brief_table, 1000),
    "pooled": (pooled_table, 300),
    "variances": (variance_table, 400),
}


if __name__ == "__main__":
    run_studies(__doc__, STUDIES)
