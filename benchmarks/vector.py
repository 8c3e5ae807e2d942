"""The vector model: how its cost grows, and how its estimates, tests and intervals hold.

python -m benchmarks.vector [--only STUDY ...] [--scale SHARE]
"""

import time
import tracemalloc
import warnings
from argparse import ArgumentParser
from copy import deepcopy
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from benchmarks._counts import DESIGNS, PERIOD, counts
from benchmarks._tables import SIGNIFICANT, formatted, print_rows, print_table
from benchmarks._timing import add_options, scaled
from sk_rminar import VectorRMINARForecaster, laws
from sk_rminar.process import VectorRMINARProcess

LENGTH = 104
HORIZON = 4
MEMORY = ("fit", "variances", "quantiles")


def lattice(n_series):
    """Rows of 25 or 100 series, each with up to four neighbours."""
    width = 100 if n_series > 1000 and n_series % 100 == 0 else min(25, n_series)
    along, across = (sparse.eye_array(n, k=1) for n in (width, n_series // width))
    half = sparse.kronsum(along, across)
    return sparse.csr_array(half + half.T)


def cpu_seconds(run, budget=3.0):
    """The best of up to five runs, which stop after ``budget`` seconds."""
    times = []
    while len(times) < 5 and sum(times) < budget:
        started = time.process_time()
        run()
        times.append(time.process_time() - started)
    return min(times)


def peak_megabytes(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def costs(n_series, length=LENGTH, horizon=HORIZON, fits=True):
    links = lattice(n_series)
    process = VectorRMINARProcess(laws.poisson(0.3), laws.poisson(2), links, laws.poisson(0.05))
    y = pd.DataFrame(process.simulate(length, 0, burn_in=20))
    model = VectorRMINARForecaster(neighbours=links, variance="free")
    fh = np.arange(1, horizon + 1)
    decaying = model.clone().set_params(decay="fit", max_order=3, pooling="global")
    work = {
        "fit": lambda: model.fit(y),
        "fit, with a decay": lambda: decaying.fit(y),
        "standard errors": lambda: deepcopy(model).summary(series=0),  # a model keeps them
    }
    if not fits:
        work = {}
        model.fit(y)
    work |= {
        "means": lambda: model.predict(fh),
        "variances": lambda: model.predict_var(fh),
        "quantiles": lambda: model.predict_quantiles(fh),
    }
    found = {f"CPU seconds: {name}": cpu_seconds(run) for name, run in work.items()}
    found |= {f"Peak MB: {name}": peak_megabytes(work[name]) for name in MEMORY if name in work}
    return pd.Series(found)


def speed(scale):
    """A base case, and then ten times its series, its length and its horizon."""
    n = scaled(40, scale, 4) * 25
    base = costs(n)
    larger = {
        "series": costs(10 * n),
        "length": costs(n, length=10 * LENGTH),
        "horizon": costs(n, horizon=10 * HORIZON, fits=False),
    }
    table = pd.DataFrame({"Base": base})
    for name, found in larger.items():
        table[f"Ten times the {name}, over that"] = found / base
    title = f"A lattice of {n:,} series with {lattice(n).nnz:,} links and {LENGTH} points, {HORIZON} steps ahead"
    print_table(title, table, "Cost", [SIGNIFICANT] + ["{:.1f}"] * len(larger))


def plain_fit(y):
    """The peer for full matrices: five passes of the four stages, an equation at a time, by SciPy."""
    past = np.c_[np.ones(len(y) - 1), y[:-1]]
    for target in y[1:].T:
        var = (past**2).sum(axis=1)
        for _ in range(10):
            theta = optimize.nnls(past / np.sqrt(var)[:, None], target / np.sqrt(var))[0]
            lam = optimize.nnls(past**2 / var[:, None], (target - past @ theta) ** 2 / var)[0]
            var = np.maximum(past**2 @ lam, 1e-3)
        yield theta


def matrices(scale):
    """The fit of full matrices to 1,000 times, beside a peer that is timed on a few of the equations."""
    rows = {}
    for n in (20, 25, 50, 100, 200):
        links = sparse.eye_array(n, k=1)
        process = VectorRMINARProcess(laws.poisson(0.3), laws.poisson(3), links, laws.poisson(0.1))
        y = pd.DataFrame(process.simulate(scaled(1000, scale, 400), 0, burn_in=20))
        work = {name: VectorRMINARForecaster(variance=name).fit for name in ("auto", "negbin")}
        rows[n] = {name: cpu_seconds(partial(fit, y), 0.5) for name, fit in work.items()}
        equations = plain_fit(y.to_numpy(float))
        rows[n]["SciPy"] = n * cpu_seconds(partial(next, equations), 0.5)
    table = pd.DataFrame(rows).T.rename(
        columns={"auto": "Defaults", "negbin": '`variance="negbin"`'}
    )
    table.loc["200 over 20"] = table.loc[200] / table.loc[20]
    table["SciPy over the defaults"] = (table["SciPy"] / table["Defaults"]).iloc[:-1]
    print_table(
        f"CPU seconds to fit full matrices to {len(y):,} points", table, "Series", SIGNIFICANT
    )


def full(matrix, innovation, law=laws.poisson, common=None):
    coefs = [[law(mean) for mean in row] for row in matrix]
    return VectorRMINARProcess([coefs], innovation, common=common)


def signed(mean):
    return laws.skellam(0.1 + max(mean, 0), 0.1 + max(-mean, 0))


def designs():
    """``(process, length, options, truth)``; the truth is of the last series' equation."""
    light = [[0.3, 0.1], [0.2, 0.4]]
    heavy = [[0.7, 0.4], [0.5, 0.6]]
    names = ["intercept", "lag1[0]", "lag1[1]", "intercept_var", "lag1[0]_var", "lag1[1]_var"]
    links = lattice(100)
    shocked = VectorRMINARProcess(
        laws.poisson(0.3), laws.poisson(1), links, laws.poisson(0.05), common=laws.nb2(2, 1)
    )
    plain = VectorRMINARProcess(laws.poisson(0.3), laws.poisson(3), links, laws.poisson(0.05))
    pooled = {"neighbours": links, "pooling": "global"}
    network = {"lag1": 0.3, "lag1_neighbours": 0.05, "lag1_var": 0.3, "lag1_neighbours_var": 0.05}

    def truth(*values):
        return dict(zip(names, values, strict=True))

    return {
        "counts": (full(light, laws.poisson(2)), 1000, {}, truth(2, 0.2, 0.4, 2, 0.2, 0.4)),
        "short": (full(light, laws.poisson(2)), 200, {}, truth(2, 0.2, 0.4, 2, 0.2, 0.4)),
        "no mean": (full(heavy, laws.poisson(1)), 1000, {}, truth(1, 0.5, 0.6, 1, 0.5, 0.6)),
        "signed": (
            full([[0.3, 0.1], [-0.2, 0.2]], laws.skellam(2, 1), signed),
            1000,
            {},
            truth(1, -0.2, 0.2, 3, 0.4, 0.4),
        ),
        "shared shocks": (
            shocked,
            200,
            pooled | {"shared_intercept": True},
            {"intercept": 3} | network,
        ),
        "own intercepts": (plain, 100, pooled, network),
    }


def replicate(process, length, options, truth, count):
    rows = []
    for values in process.simulate(length, 0, n_paths=count, burn_in=50):
        model = VectorRMINARForecaster(variance="free", **options).fit(pd.DataFrame(values))
        last = values.shape[1] - 1
        names = list(truth)
        ends = model.conf_int(series=last).loc[names]
        rows.append([model.params_.loc[last, names], *ends.T.values])
    estimates, lower, upper = np.transpose(rows, (1, 0, 2))
    true = list(truth.values())
    given = (~np.isnan(upper)).sum(axis=0)
    columns = {
        "bias": estimates.mean(axis=0) - true,
        "sd": estimates.std(axis=0),
        "coverage": ((lower <= true) & (true <= upper)).sum(axis=0) / given,
        "withheld": 1 - given / count,
    }
    return pd.DataFrame(columns, list(truth))


def monte_carlo(scale):
    """A row for each design, with the range over its parameters."""
    rows = {}
    for name, (process, length, *rest) in designs().items():
        count = scaled(200 if "neighbours" in rest[0] else 500, scale)
        table = replicate(process, length, *rest, count)
        held = formatted(table[["coverage"]].agg(["min", "max"]), "{:.0%}")["coverage"]
        rows[name.capitalize()] = {
            "Points": length,
            "Samples": count,
            "Largest bias, in SD": (table["bias"] / table["sd"]).abs().max(),
            "Coverage": " to ".join(held),
            "Most withheld": table["withheld"].max(),
        }
    formats = ["{:,}", "{}", "{:.2f}", "{}", "{:.0%}"]
    print_rows("Estimates and 95% intervals of the last series' equation", rows, "Design", formats)


def brief(scale):
    """How often the interval of an event without any effect holds 0, by the steps that it lasts."""
    links = lattice(25)
    rows = {}
    shocked = VectorRMINARProcess(
        laws.poisson(0.3), laws.poisson(2), links, laws.poisson(0.05), common=laws.nb2(2, 1)
    )
    pooled = {"neighbours": links, "pooling": "global", "shared_intercept": True}
    for name, (process, options) in {
        "two series": (full([[0.3, 0.1], [0.2, 0.4]], laws.poisson(4)), {}),
        "25 with shared shocks": (shocked, pooled),
    }.items():
        samples = process.simulate(200, 0, n_paths=scaled(200, scale), burn_in=50)
        rows[name] = {}
        for steps in (3, 5, 10, 20):
            X = pd.DataFrame({"event": (np.arange(200) - 100) // steps == 0})
            model = VectorRMINARForecaster(variance="free", tol=0.01, **options)
            ends = pd.DataFrame(
                model.fit(pd.DataFrame(y), X).conf_int(series=1).loc["event"] for y in samples
            ).dropna()
            held = ((ends["lower"] <= 0) & (ends["upper"] >= 0)).mean()
            rows[name][steps] = f"{held:.0%} of {len(ends)}" if len(ends) else "Withheld"
    print_rows("The same in the vector model, of the intervals that are given", rows, "Model")


def shared_counts(name, n_series, seed=0):
    """Independent series of one of the six designs, with one season for all in the seasonal one."""
    if name != "seasonal":
        return counts(name, n_series=n_series, seed=seed)
    season = np.exp(DESIGNS[name].amplitude * np.cos(2 * np.pi * np.arange(144) / PERIOD))
    return counts("overdispersed", n_series=n_series, seed=seed, factor=season)


def pair_study(name, count):
    """Size and power of the test of causality, and coverage of the intervals, on pairs of series."""
    y = shared_counts(name, 2 * count)
    rng = np.random.default_rng(1)
    found = {key: [] for key in ("size", "power", "coverage", "forecast, 1", "forecast, 12")}
    for k in range(count):
        pair = y[[2 * k, 2 * k + 1]].set_axis([0, 1], axis=1)
        model = VectorRMINARForecaster(distribution="marginal", tol=0.01).fit(pair[:-12])
        for cause, effect in ((0, 1), (1, 0)):
            found["size"].append(model.test_causality(cause, effect).pvalue < 0.05)
            found["coverage"].append(model.conf_int(series=effect)["lower"][f"lag1[{cause}]"] <= 0)
        ends = model.predict_interval([1, 12], coverage=0.95).to_numpy()
        future = pair.to_numpy()[[-12, -1]]
        held = (ends[:, ::2] <= future) & (future <= ends[:, 1::2])
        found["forecast, 1"] += list(held[0])
        found["forecast, 12"] += list(held[1])
        if k % 2:  # each case of the first series causes one in the second with probability 0.3
            pair[1] += rng.binomial(pair[0].shift(fill_value=0), 0.3)
            found["power"].append(model.fit(pair[:-12]).test_causality(0, 1).pvalue < 0.05)
    return {key: np.mean(values) for key, values in found.items()}


def pairs(scale):
    rows = {name: pair_study(name, scaled(60, scale)) for name in DESIGNS}
    labels = [
        "Size",
        "Power",
        "Interval of the other's lag",
        "Forecast interval, 1 step",
        "12 steps",
    ]
    table = pd.DataFrame(rows).T.set_axis(labels, axis=1)
    title = f"`test_causality` and 95% intervals, in {scaled(60, scale)} pairs"
    print_table(title, table, "Design", ["{:.1%}"] + ["{:.0%}"] * 4)


def network_sample(name, pooling, seed, n_series=25):
    """Counts on a lattice, and their neighbours' terms, which differ unless the pooling is global."""
    if name in DESIGNS:
        return shared_counts(name, n_series, seed), {"lag1_neighbours": 0.0}
    rng = np.random.default_rng(seed)
    links = lattice(n_series)
    own = 0.3 + (pooling != "global") * rng.uniform(-0.2, 0.2, n_series)
    others = 0.05 + (pooling != "global") * rng.uniform(-0.03, 0.03, n_series)
    if name == "random coefficients":
        inputs = [[[laws.poisson(mean) for mean in means]] for means in (own, others)]
        process = VectorRMINARProcess(inputs[0], laws.poisson(3), links, inputs[1])
        y = pd.DataFrame(process.simulate(200, rng, burn_in=50))
        return y, {"lag1_neighbours": others, "lag1_neighbours_var": others}
    background = rng.uniform(0.1, 1, n_series)
    y = np.zeros((260, n_series))
    for t in range(1, len(y)):
        mean = background * np.exp(2 * np.cos(2 * np.pi * t / 52))
        mean += own * y[t - 1] + others * (links @ y[t - 1])
        y[t] = rng.poisson(mean * rng.gamma(2, 0.5, n_series))
    weeks = pd.period_range("2020-01-06", periods=208, freq="W")
    return pd.DataFrame(y[52:], weeks), {"lag1_neighbours": others}


def network_study(name, pooling, count, n_series=25):
    """How often the 95% intervals of every other series hold its neighbours' terms."""
    found = []
    for seed in range(count):
        y, truth = network_sample(name, pooling, seed, n_series)
        model = VectorRMINARForecaster(1, lattice(n_series), pooling=pooling, tol=0.01).fit(y)
        truth = pd.DataFrame(truth, y.columns)
        for series in [n_series // 2] if pooling == "global" else y.columns[::2]:
            ends = model.conf_int(series=series).reindex(truth.columns)
            held = truth.loc[series].between(ends["lower"], ends["upper"])
            found.append(pd.concat([held, ends["lower"].isna().add_suffix(" withheld")]))
    return pd.DataFrame(found).mean()


def neighbours(scale):
    """Each sample gives 13 intervals, or under global pooling one."""
    sizes = {"local": 4, "partial": 8, "global": 20}
    terms = {"lag1_neighbours": "", "lag1_neighbours_var": ": the coefficient's variance"}
    terms["lag1_neighbours_var withheld"] = ": no interval is given for that variance"
    rows = {}
    for name in ("random coefficients", "epidemic", *DESIGNS):
        for pooling, count in sizes.items():
            n = scaled(40 if name == "random coefficients" else count, scale)
            for term, share in network_study(name, pooling, n).filter(terms).items():
                rows.setdefault(name + terms[term], {})[pooling.capitalize()] = share
    print_rows("95% intervals that hold the truth, by the pooling", rows, "Design", "{:.0%}")


STUDIES = {
    study.__name__: study for study in (speed, matrices, monte_carlo, neighbours, pairs, brief)
}

if __name__ == "__main__":
    args = add_options(ArgumentParser(description=__doc__), STUDIES).parse_args()
    warnings.simplefilter("ignore")  # one design has no mean, on purpose
    for study in args.only:
        STUDIES[study](args.scale)
