"""Count the real series on which a forecaster is confidently wrong.

    python -m benchmarks.trust FOLDER

The last points of every series are held out. A series fails if its in-sample 80% interval holds
under 60% of the points, if a held-out value has probability 0, or if a mean or 90% quantile exceeds
100 times the largest value seen and nothing warns of it.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sk_rminar
from benchmarks import _data
from benchmarks._tables import print_table, progress

LEAST_VALUES = 24
FORECASTERS = {
    "RMINAR": lambda sp: sk_rminar.RMINARForecaster(),
    "RMINAR, season and feedback": lambda sp: sk_rminar.RMINARForecaster(q=1, sp=sp),
    "RMINAR, pooled": lambda sp: sk_rminar.RMINARForecaster(q=1, sp=sp, pooling="partial"),
    "INAR": lambda sp: sk_rminar.INARForecaster(),
    "INGARCH": lambda sp: sk_rminar.INGARCHForecaster(sp=sp),
    "MthINGARCH": lambda sp: sk_rminar.MthINGARCHForecaster(),
    "Direct": lambda sp: sk_rminar.DirectRMINARForecaster(sp=sp),
    "Automatic": lambda sp: sk_rminar.AutoRMINARForecaster(sp=sp),
}
COUNTS_ONLY = ("INAR", "INGARCH", "MthINGARCH")


def data_sets(folder):
    """``(name, wide frame, period, horizon)``."""
    for name, (sp, horizon) in _data.PANELS.items():
        yield f"{name}, full", _data.read_panel(folder, name), sp, horizon
    for name, sp in _data.DISEASES.items():
        yield name, _data.read_disease(folder, name).to_frame(), sp, _data.DISEASE_HORIZON
    for panel in pd.read_csv(folder / "panels/index.csv", index_col="name").itertuples():
        wide = pd.read_csv(folder / f"panels/{panel.Index}.csv.gz", index_col=0, parse_dates=True)
        yield panel.Index, wide.asfreq(panel.freq).astype(float), panel.sp, panel.horizon


def failures(model, train, test):
    steps = np.arange(1, len(test) + 1)
    past = train.iloc[1:].to_numpy()
    model.fit(train)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        top = model.predict_quantiles(steps, alpha=[0.9]).to_numpy()
        top = np.maximum(top, model.predict(steps).to_numpy()).max(axis=0)
    warned = any("largest value" in str(warning.message) for warning in said)
    ends = model.predict_interval(np.arange(1 - len(past), 1), coverage=0.8).to_numpy()
    inside = ((ends[:, ::2] <= past) & (past <= ends[:, 1::2])).sum(axis=0)
    log_mass = model.predict_proba(steps).log_pmf(test.fillna(0)).to_numpy()
    return {
        "Series": train.shape[1],
        "Too narrow": (inside < 0.6 * np.isfinite(past).sum(axis=0)).sum(),
        "Impossible outcome": (~np.isfinite(log_mass) & test.notna().to_numpy()).any(axis=0).sum(),
        "Explodes without a warning": (~(top <= 100 * train.abs().max().clip(lower=1))).sum()
        * (not warned),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=FORECASTERS, default=list(FORECASTERS))
    args = parser.parse_args()
    rows = {}
    warnings.simplefilter("ignore")
    for name, wide, sp, horizon in data_sets(args.folder):
        wide = wide.loc[:, wide.iloc[:-horizon].count() >= LEAST_VALUES]
        for label in args.only:
            if label not in COUNTS_ONLY or not (wide < 0).any(axis=None):
                model = FORECASTERS[label](sp)
                found = rows[label, name] = failures(
                    model, wide.iloc[:-horizon], wide.iloc[-horizon:]
                )
                if any(list(found.values())[1:]):
                    progress(f"{label} on {name}: {found}")
    table = pd.DataFrame(rows).T.groupby(level=0, sort=False).sum()
    print_table("Real series on which a fit fails", table, "Forecaster", "{:,.0f}")


if __name__ == "__main__":
    main()
