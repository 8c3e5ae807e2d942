"""The paper's two applications, on public data: weekly measles cases, and S&P 500 changes.

Then returns beside arch's GARCH(1, 1): the S&P 500, and ``price_ticks`` from FOLDER/panels.

python -m benchmarks.applications FOLDER [--figures DIRECTORY]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from arch.data import sp500
from scipy import stats

from benchmarks._data import read_disease
from sk_rminar import RMINARForecaster, plotting
from sk_rminar.evaluation import order_table

COLUMNS = "^(model_|sample_|variance_radius|MAR|MSR|MSPR|MAFE|MSFE|MSPFE)"
RETURN_MODELS = {
    "p=3": {"p": 3},
    "p=10": {"p": 10},
    "garch, p=0": {"p": 0, "variance": "garch"},
    "garch, p=1": {"p": 1, "variance": "garch"},
    "garch, p=0, empirical": {"p": 0, "variance": "garch", "distribution": "empirical"},
    "garch, p=1, empirical": {"p": 1, "variance": "garch", "distribution": "empirical"},
}
TRAINING_SHARE = 0.8


def losses(y, mean, var, log_probability):
    return pd.DataFrame({"DSS": (y - mean) ** 2 / var + np.log(var), "log": -log_probability})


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
        f"arch {dist}, {lags} lags": [arch_losses(y, size, lags, dist) for y in series]
        for dist in ("normal", "t")
        for lags in (0, 1)
    }
    for name, options in RETURN_MODELS.items():
        found[name] = [our_losses(y, size, options) for y in series]
    by_time = {name: sum(own) / len(own) for name, own in found.items()}
    first = next(iter(by_time.values()))
    rows = {
        name: pd.concat([own.mean(), (own - first).sem().add_suffix(" error")])
        for name, own in by_time.items()
    }
    return pd.DataFrame(rows).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--figures", type=Path)
    args = parser.parse_args()
    changes = sp500.load()["Close"].round().diff().dropna().reset_index(drop=True)
    studies = {
        "measles": (read_disease(args.folder, "measles"), [400], ("additive", "multiplicative")),
        "sp500": (changes, [4000], ("additive",)),
    }
    for name, (y, sizes, kinds) in studies.items():
        tables = {
            errors: order_table(y, (1, 2, 3), sizes, RMINARForecaster(errors=errors))
            for errors in kinds
        }
        print(
            f"\n{name}, {len(y)} points\n{pd.concat(tables).filter(regex=COLUMNS).round(3).to_string()}"
        )
        model = RMINARForecaster(p=3).fit(y)
        print(
            model.summary(),
            model.diagnostics().round(3).to_dict(),
            model.test_random_coefficients(),
            sep="\n",
        )
        if args.figures:
            plotting.plot_diagnostics(model)[0, 0].figure.savefig(
                args.figures / f"{name}.png", dpi=80
            )
    ticks = pd.read_csv(Path(args.folder) / "panels" / "price_ticks.csv.gz").drop(columns="ds")
    for name, frame in (("sp500", changes.to_frame()), ("price_ticks", ticks)):
        print(f"\n{name}, {len(frame)} points\n{returns_table(frame).round(3).to_string()}")


if __name__ == "__main__":
    main()
