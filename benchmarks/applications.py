"""The paper's two applications, on public data: weekly measles cases, and S&P 500 changes.

Then returns beside arch's GARCH(1, 1): the S&P 500, and ``price_ticks`` from FOLDER/panels.

python -m benchmarks.applications FOLDER [--figure FILE]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from arch.data import sp500
from scipy import stats

from benchmarks._data import read_disease
from benchmarks._tables import print_table
from sk_rminar import RMINARForecaster, plotting
from sk_rminar.evaluation import order_table

COLUMNS = {
    "model_mean": "Model mean",
    "model_variance": "Model variance",
    "variance_radius": "Radius",
}
RETURN_MODELS = [
    {"p": 3},
    {"p": 10},
    *({"p": p, "variance": "garch"} for p in (0, 1)),
    *({"p": p, "variance": "garch", "distribution": "empirical"} for p in (0, 1)),
]
TRAINING_SHARE = 0.8


def losses(y, mean, var, log_probability):
    return pd.DataFrame({"DSS": (y - mean) ** 2 / var + np.log(var), "log score": -log_probability})


def our_losses(y, size, options):
    """One step ahead of each value after the first ``size``, with the estimates from those."""
    model = RMINARForecaster(**options).fit(y[:size]).update(y[size:], update_params=False)
    law = model.predict_proba(np.arange(size - len(y), 0) + 1)
    found = (law.mean(), law.var(), law.log_pmf(y[size:].to_frame()))
    return losses(y[size:], *(own.iloc[:, 0] for own in found))


def arch_losses(y, size, lags, dist):
    """The same for arch's GARCH(1, 1), whose law is rounded to whole numbers."""
    fit = arch_model(y, mean="AR", lags=lags, dist=dist, rescale=False).fit(
        last_obs=size, disp="off"
    )
    ahead = fit.forecast(start=size - 1, reindex=False)
    mean, var = (own.to_numpy()[:-1, 0] for own in (ahead.mean, ahead.variance))
    law = stats.norm(scale=np.sqrt(var))
    if dist == "t":
        law = stats.t(fit.params["nu"], scale=np.sqrt(var * (1 - 2 / fit.params["nu"])))
    distance = np.abs(y[size:] - mean)
    return losses(y[size:], mean, var, np.log(law.sf(distance - 0.5) - law.sf(distance + 0.5)))


def returns_table(frame):
    """Mean losses over the series of a frame, and the errors of their differences from the first row."""
    size = int(TRAINING_SHARE * len(frame))
    series = [frame[name].astype(float) for name in frame]
    found = {
        f"arch's GARCH(1, 1), {dist}, {mean}": [arch_losses(y, size, lags, dist) for y in series]
        for dist in ("normal", "t")
        for lags, mean in enumerate(["constant mean", "one lag"])
    }
    for options in RETURN_MODELS:
        name = ", ".join(f"{key}={value!r}" for key, value in options.items())
        found[f"`{name}`"] = [our_losses(y, size, options) for y in series]
    by_time = {name: sum(own) / len(own) for name, own in found.items()}
    first = next(iter(by_time.values()))
    rows = {
        name: own.mean().map("{:.3f}".format) + (own - first).sem().map(" ({:.3f})".format)
        for name, own in by_time.items()
    }
    return pd.DataFrame(rows).T


def print_orders(measles, changes):
    studies = {
        "Measles, additive": (measles, 400, "additive"),
        "Measles, multiplicative": (measles, 400, "multiplicative"),
        "S&P 500": (changes, 4000, "additive"),
    }
    tables = {}
    for name, (y, size, errors) in studies.items():
        table = order_table(y, (1, 2, 3), [size], RMINARForecaster(errors=errors))
        labels = COLUMNS | {"MAR": "MAR", "MSR": "MSR"}
        labels |= {f"{score}_{size}": score for score in ("MAFE", "MSFE", "MSPFE")}
        tables[name] = table[list(labels)].rename(columns=labels)
    print_table("RMINAR of each order", pd.concat(tables), ["Series", "p"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--figure", type=Path, help="for the diagnostics of measles at order 3")
    args = parser.parse_args()
    measles = read_disease(args.folder, "measles")
    changes = sp500.load()["Close"].round().diff().dropna().reset_index(drop=True)
    print_orders(measles, changes)
    if args.figure:
        axes = plotting.plot_diagnostics(RMINARForecaster(p=3).fit(measles))
        axes[0, 0].figure.savefig(args.figure, dpi=80)
    ticks = pd.read_csv(args.folder / "panels" / "price_ticks.csv.gz").drop(columns="ds")
    frames = {"S&P 500": changes.to_frame(), "Ticks": ticks}
    tables = [returns_table(frame).add_prefix(f"{name}, ") for name, frame in frames.items()]
    print_table("Returns beside GARCH", pd.concat(tables, axis=1), "Model")


if __name__ == "__main__":
    main()
