"""The vector model: how its cost grows with the links, and the bias and coverage of its estimates.

python -m benchmarks.vector [--only STUDY ...] [--scale SHARE]
"""

import time
import tracemalloc
import warnings
from argparse import ArgumentParser

import numpy as np
import pandas as pd
from scipy import sparse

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


def cpu_seconds(run):
    """The best of up to five runs, which stop after three seconds."""
    times = []
    while len(times) < 5 and sum(times) < 3:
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
    model = VectorRMINARForecaster(neighbours=links)
    fh = np.arange(1, horizon + 1)
    decaying = model.clone().set_params(decay="fit", max_order=3, pooling="global")
    work = {
        "fit": lambda: model.fit(y),
        "fit, with a decay": lambda: decaying.fit(y),
        "standard errors": lambda: model.summary(series=0),
    }
    if not fits:
        work = {}
        model.fit(y)
    work |= {
        "means": lambda: model.predict(fh),
        "variances": lambda: model.predict_var(fh),
        "quantiles": lambda: model.predict_quantiles(fh),
    }
    found = {("CPU seconds", name): cpu_seconds(run) for name, run in work.items()}
    found |= {("peak MB", name): peak_megabytes(work[name]) for name in MEMORY if name in work}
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
    table = pd.DataFrame({"base": base})
    for name, found in larger.items():
        table[f"10 x {name}"] = found
        table[f"{name} ratio"] = found / base
    print(f"Base: {n} series, {lattice(n).nnz} links, {LENGTH} times, {HORIZON} steps ahead")
    print(table.round(3).to_string(na_rep=""), flush=True)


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
        model = VectorRMINARForecaster(**options).fit(pd.DataFrame(values))
        last = values.shape[1] - 1
        names = list(truth)
        ends = model.conf_int(series=last).loc[names]
        rows.append(
            [model.params_.loc[last, names], model.stderr_.loc[last, names], *ends.T.values]
        )
    estimates, errors, lower, upper = np.transpose(rows, (1, 0, 2))
    true = list(truth.values())
    given = (~np.isnan(upper)).sum(axis=0)
    columns = {
        "truth": truth.values(),
        "bias": estimates.mean(axis=0) - true,
        "sd": estimates.std(axis=0),
        "se": np.nanmean(errors, axis=0),
        "coverage": ((lower <= true) & (true <= upper)).sum(axis=0) / given,
        "withheld": 1 - given / count,
    }
    return pd.DataFrame(columns, list(truth))


def monte_carlo(scale):
    for name, (process, length, *rest) in designs().items():
        count = scaled(200 if "neighbours" in rest[0] else 500, scale)
        started = time.process_time()
        table = replicate(process, length, *rest, count).round(3).to_string()
        seconds = time.process_time() - started
        radius = process.moment_radius(1)
        print(
            f"{name}: {count} samples, radius {radius:.2f}, {seconds:.0f} s\n{table}\n", flush=True
        )


def causality(scale):
    """The first series drives the second, and nothing drives the first."""
    cases = {
        "counts": ([[0.3, 0], [0.2, 0.4]], None),
        "shared shocks": ([[0.3, 0], [0.2, 0.4]], laws.nb2(3, 1)),
        "no mean": ([[1.1, 0], [0.2, 0.4]], None),
    }
    for name, (matrix, common) in cases.items():
        process = full(matrix, laws.poisson(2), common=common)
        found = []
        for values in process.simulate(300, 0, n_paths=scaled(500, scale), burn_in=50):
            model = VectorRMINARForecaster().fit(pd.DataFrame(values))
            found.append([model.test_causality(*pair).pvalue < 0.05 for pair in ((1, 0), (0, 1))])
        false, true = np.mean(found, axis=0)
        print(
            f"{name}: rejects a true null in {false:.3f}, and a false one in {true:.3f}", flush=True
        )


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
            model = VectorRMINARForecaster(tol=0.01, **options)
            ends = pd.DataFrame(
                model.fit(pd.DataFrame(y), X).conf_int(series=1).loc["event"] for y in samples
            ).dropna()
            held = ((ends["lower"] <= 0) & (ends["upper"] >= 0)).mean()
            rows[name][steps] = f"{held:.3f} of {len(ends)}"
    print(pd.DataFrame(rows).T.to_string(), flush=True)


def partial(scale):
    """Coverage over series whose coefficients differ, under the default partial pooling."""
    rng = np.random.default_rng(0)
    links = lattice(50)
    held = []
    for _ in range(scaled(20, scale)):
        own = rng.uniform(0.1, 0.5, 50)
        others = rng.uniform(0.02, 0.08, 50)
        inputs = [[[laws.poisson(mean) for mean in means]] for means in (own, others)]
        process = VectorRMINARProcess(inputs[0], laws.poisson(3), links, inputs[1])
        y = pd.DataFrame(process.simulate(200, rng, burn_in=50))
        model = VectorRMINARForecaster(neighbours=links).fit(y)
        truth = {"intercept": 3, "lag1": own, "lag1_neighbours": others}
        truth = pd.DataFrame(truth | {"lag1_var": own, "lag1_neighbours_var": others})
        held.append((model.params_ - truth).abs().le(1.96 * model.stderr_)[truth.columns].mean())
    print(pd.DataFrame(held).mean().round(3).to_string(), flush=True)


STUDIES = {study.__name__: study for study in (speed, monte_carlo, partial, causality, brief)}

if __name__ == "__main__":
    args = add_options(ArgumentParser(description=__doc__), STUDIES).parse_args()
    warnings.simplefilter("ignore")  # one design has no mean, on purpose
    for study in args.only:
        STUDIES[study](args.scale)
