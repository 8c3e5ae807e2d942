"""How often 95% intervals hold the truth: for brief effects, in pooled fits, and for variances.

python -m benchmarks.coverage [--only STUDY ...] [--scale SHARE]
"""

import numpy as np
import pandas as pd

from benchmarks._designs import DESIGNS
from benchmarks._timing import run_studies
from sk_rminar import INARForecaster, INGARCHForecaster, RMINARForecaster, laws
from sk_rminar.process import INARProcess, INGARCHProcess, RMINARProcess


def covered(model, name, truth):
    """By series. An error that is withheld is NaN, and counts as no claim."""
    gap = (model.params_[name] - truth).abs()
    error = model.stderr_[name]
    return (gap <= 1.96 * error).astype(float).where(error.notna())


def brief_table(n_series, length=200):
    """An event without any effect, which lasts so many steps."""
    ingarch = INGARCHProcess(3, [0.4], [], dispersion=0.05)
    rminar = RMINARProcess([laws.poisson(0.3)], laws.poisson(4))
    cases = {
        "INGARCH, log link": (INGARCHForecaster(q=0, family="negbin", link="log"), ingarch, 0),
        "INGARCH, identity link": (INGARCHForecaster(q=0, family="negbin"), ingarch, 0),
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
    return pd.DataFrame(rows).T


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
        rows[name] = pd.DataFrame(found).mean()
    return pd.DataFrame(rows).T


def variance_cases():
    for name in ("1a", "1c", "2a", "3a", "4a"):
        design = DESIGNS[name]
        truth = design.truth[len(design.process.coefs) + 1 :]
        yield f"Design {name}", RMINARForecaster(**design.options), design.process, truth
    geometric = RMINARProcess([laws.geometric(0.3)], laws.geometric(2))
    yield "Geometric inputs", RMINARForecaster(), geometric, [6, 0.39]
    process = INGARCHProcess(3, [0.3], [0.3], dispersion=0.3)
    yield "INGARCH dispersion", INGARCHForecaster(family="negbin"), process, [0.3]
    yield "The same by likelihood", INGARCHForecaster(family="negbin", method="ml"), process, [0.3]
    process = INARProcess([0.5], laws.nb2(3, 2))
    yield "INAR dispersion", INARForecaster(innovation="negbin"), process, [0.5]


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
            rows[name][length] = f"{share.min():.0f} to {share.max():.0f}"
    return pd.DataFrame(rows).T


# Each with its number of replications.
STUDIES = {
    "brief": (brief_table, 1000),
    "pooled": (pooled_table, 300),
    "variances": (variance_table, 400),
}


if __name__ == "__main__":
    run_studies(__doc__, STUDIES)
