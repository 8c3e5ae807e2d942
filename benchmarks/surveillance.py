"""One-week forecasts of infections by district, beside those of R's hhh4.

python -m benchmarks.surveillance FOLDER

FOLDER has fluBYBW.csv and measlesWeserEms.csv, each with its _order.csv and _population.csv, as
exported from the R package surveillance. Each entry is fitted once, to the weeks before the window.
"""

import warnings
from argparse import ArgumentParser
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from sktime.split import ExpandingWindowSplitter

from benchmarks._tables import print_table
from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster, VectorRMINARForecaster
from sk_rminar.evaluation import LogScore, RankedProbabilityScore, backtest


class Study(NamedTuple):
    n_train: int  # the weeks before the test window, which runs to the end
    n_earlier: int  # the weeks before the window on which defaults are chosen
    hhh4_model: dict  # how its model differs from HHH4
    hhh4_scores: dict  # log score and ranked probability score, from surveillance 1.26.1


class Data(NamedTuple):
    y: pd.DataFrame  # a column for each district
    adjacent: pd.DataFrame
    population: pd.Series
    study: Study


STUDIES = {
    "fluBYBW": Study(
        312, 208, {"harmonics": 3, "normalise": "source"}, {"R's hhh4": (0.5811, 0.4656)}
    ),
    "measlesWeserEms": Study(
        65,
        54,
        {"harmonics": 1},
        {"R's hhh4": (0.5277, 0.2990), "R's hhh4 with a power law and gravity": (0.5144, 0.2924)},
    ),
}
DISEASES = {"fluBYBW": "Influenza", "measlesWeserEms": "Measles"}
HHH4 = {
    "variance": "negbin",
    "method": "ml",
    "pooling": "global",
    "shared_intercept": True,
    "sp": 52,
    "trend": "linear",
    "parameter_uncertainty": False,
}


def as_hhh4(data, **changes):
    options = HHH4 | data.study.hhh4_model | changes
    return VectorRMINARForecaster(neighbours=data.adjacent, exposure=data.population, **options)


def network(data, **options):
    return VectorRMINARForecaster(neighbours=data.adjacent, sp=52, **options)


POWER_LAW = {"decay": "fit", "normalise": "source"}
# Each gives a forecaster for the data. It is fitted to the wide frame, without regressors.
ENTRIES = {
    "Automatic, with `neighbours`": lambda data: AutoRMINARForecaster(
        sp=52, neighbours=data.adjacent
    ),
    "Automatic, without": lambda data: AutoRMINARForecaster(sp=52),
    "Direct, with `neighbours`": lambda data: DirectRMINARForecaster(
        sp=52, neighbours=data.adjacent
    ),
    "Vector, as hhh4": as_hhh4,
    "Vector, as hhh4 with a decay": lambda data: as_hhh4(data, **POWER_LAW),
    "With that decay and `p=2`": lambda data: as_hhh4(data, **POWER_LAW, p=2),
    "With that decay and `q=1`": lambda data: as_hhh4(data, **POWER_LAW, q=1),
    'With that decay, `q=1` and `pooling="partial"`': lambda data: as_hhh4(
        data, **POWER_LAW, q=1, pooling="partial"
    ),
    'With that decay, `q=1` and `effects_on="mean"`': lambda data: as_hhh4(
        data, **POWER_LAW, q=1, effects_on="mean"
    ),
    "Vector, defaults": network,
    "Vector, defaults but `trend=None`": lambda data: network(data, trend=None),
    'Vector, defaults but `variance="free"`': lambda data: network(data, variance="free"),
}


def read(folder, name):
    def table(suffix):
        return pd.read_csv(Path(folder) / f"{name}{suffix}.csv", dtype={"unit": str}, index_col=0)

    y = table("").reset_index(drop=True)
    return Data(y, table("_order") == 1, table("_population")["fraction"], STUDIES[name])


def scores(forecaster, y, n_train):
    """The mean log score and ranked probability score, over weeks and districts."""
    cv = ExpandingWindowSplitter(fh=[1], initial_window=n_train)
    metrics = [LogScore(), RankedProbabilityScore()]
    table = backtest(forecaster, cv, y, None, "no-update_params", metrics, error_score="raise")
    return tuple(table[f"test_{type(metric).__name__}"].mean(skipna=False) for metric in metrics)


def compare(folder, name, entries=ENTRIES, earlier=False):
    data = read(folder, name)
    y = data.y
    n_train = data.study.n_train
    rows = dict(data.study.hhh4_scores)
    if earlier:
        y = y[:n_train]
        n_train = data.study.n_earlier
        rows = {}
    table = pd.DataFrame(rows.values(), list(rows), ["log score", "RPS"])
    for entry, make in entries.items():
        table.loc[entry] = scores(make(data), y, n_train)
    return table


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--entries", default="", help="those whose names contain this")
    parser.add_argument("--earlier", action="store_true", help="score before the test window")
    args = parser.parse_args()
    entries = {name: make for name, make in ENTRIES.items() if args.entries in name}
    warnings.simplefilter("ignore")
    tables = [
        compare(args.folder, name, entries, args.earlier).add_prefix(f"{DISEASES[name]}: ")
        for name in args.only
    ]
    print_table("Forecasts one week ahead", pd.concat(tables, axis=1), "Model", "{:.3f}")


if __name__ == "__main__":
    main()
