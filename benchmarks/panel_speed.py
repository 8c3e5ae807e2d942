"""Whole catalogues by other routes, and beside other peers, than those of ``daily_speed``.

python -m benchmarks.panel_speed FOLDER [--only routes scaling auto dask] [--scale 0.01]
"""

import argparse
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._data import LEVELS, read_panel
from benchmarks._tables import print_races, print_rows
from benchmarks._timing import add_options, race, scaled
from sk_rminar import AutoRMINARForecaster, RMINARForecaster, laws, panel
from sk_rminar.process import RMINARProcess

PROCESS = RMINARProcess([laws.poisson(0.2), laws.poisson(0.1), laws.poisson(0.1)], laws.poisson(1))
HORIZON = 28


def as_long(rows, first_id=0, freq="D"):
    n, length = rows.shape
    dates = pd.date_range("2011-01-01", periods=length, freq=freq).to_numpy()
    return pd.DataFrame(
        {
            "unique_id": np.repeat(first_id + np.arange(n), length),
            "ds": np.tile(dates, n),
            "y": rows.ravel().astype(float),
        }
    )


def catalogue(n, length, first_id=0):
    return as_long(PROCESS.simulate(length, first_id, n_paths=n, burn_in=30), first_id)


def ours(frame, n_jobs=1, **options):
    return panel.forecast(RMINARForecaster(3, n_jobs=n_jobs), frame, HORIZON, **options)


def peer(model, frame, n_jobs=1, freq="D", horizon=HORIZON, **options):
    from statsforecast import StatsForecast

    return StatsForecast([model], freq, n_jobs).forecast(df=frame, h=horizon, **options)


def peak_memory(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def routes(_, scale):
    from sktime.forecasting.naive import NaiveForecaster
    from statsforecast.models import AutoRegressive

    n = scaled(30_490, scale)
    length = 1_941
    few = scaled(100, scale)
    frame = catalogue(n, length)
    fh = np.arange(1, HORIZON + 1)
    indexed = frame.set_index(["unique_id", "ds"])
    subset = frame[: few * length].set_index(["unique_id", "ds"])
    seconds = race(
        2,
        ours=lambda: ours(frame),
        ar=lambda: peer(AutoRegressive(3), frame[: few * length]),
        sktime=lambda: RMINARForecaster(3).fit(indexed).predict(fh),
        naive=lambda: NaiveForecaster().fit(subset).predict(fh),
    )
    looped = {"ar": "statsforecast's `AutoRegressive(3)`", "naive": "sktime's `NaiveForecaster`"}
    looped = {
        k: (f"{name}, timed on {few} series", seconds[k] * n / few) for k, name in looped.items()
    }
    races = [
        ("`panel.forecast`", seconds["ours"], *looped["ar"]),
        ("sktime's `fit` and `predict`", seconds["sktime"], *looped["naive"]),
    ]
    print_races(
        f"Means of `RMINARForecaster(3)`, for {n:,} simulated series of {length:,} days", races
    )
    runs = {
        "Means": lambda: ours(frame),
        "Nine quantiles": lambda: ours(frame, 2, quantiles=LEVELS),
        "Means through sktime": lambda: RMINARForecaster(3).fit(indexed).predict(fh),
    }
    row = {name: peak_memory(run) / frame.memory_usage().sum() for name, run in runs.items()}
    print_rows("Memory for the same", {"Peak, over the input frame": row}, "")


def scaling(_, scale):
    n = scaled(5_000, scale)
    frames = {
        "base": catalogue(n, 500),
        "series": catalogue(10 * n, 500),
        "length": catalogue(n, 5_000),
    }
    seconds = race(5, **{name: lambda frame=frame: ours(frame) for name, frame in frames.items()})
    memory = {name: peak_memory(lambda frame=frame: ours(frame)) for name, frame in frames.items()}
    rows = {
        name.capitalize(): {
            "Time": seconds[name] / seconds["base"],
            "Memory": memory[name] / memory["base"],
        }
        for name in ("series", "length")
    }
    print_rows(
        f"Cost of the means, over that of {n:,} series of 500 days", rows, "Ten times the", "{:.1f}"
    )


def auto(folder, scale):
    from statsforecast.models import AutoETS

    rows = read_panel(folder, "hospital").to_numpy()[:72].T
    frame = as_long(rows[: scaled(len(rows), scale)], freq="MS")
    seconds = race(ours=lambda: panel.forecast(AutoRMINARForecaster(sp=12), frame, 12))
    seconds |= race(1, False, ets=lambda: peer(AutoETS(12), frame, freq="MS", horizon=12))
    row = ("Means of hospital", seconds["ours"], "`AutoETS`", seconds["ets"])
    print_races("The automatic forecaster on monthly series", [row])


def dask(_, scale):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    n_files = scaled(50, scale)
    per_file = scaled(20_000, scale)
    n = n_files * per_file
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "sales"
        source.mkdir()
        for first in range(0, n, per_file):
            catalogue(per_file, 100, first).to_parquet(source / f"{first:07}.parquet")
        seconds = {}
        for workers in (1, 2):
            options = {
                "threads_per_worker": 1,
                "memory_limit": "2GiB",
                "host": "127.0.0.1",
                "dashboard_address": None,
            }
            with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster):
                started = time.perf_counter()
                target = Path(folder) / f"forecasts{workers}"
                ours(dd.read_parquet(source)).to_parquet(target, write_index=False)
                seconds[workers] = time.perf_counter() - started
                assert len(dd.read_parquet(target)) == n * HORIZON
    row = ("Two Dask workers", seconds[2], "One worker", seconds[1])
    print_races(f"Means of `RMINARForecaster(3)`, for {n:,} series of 100 days", [row])


def main():
    studies = {study.__name__: study for study in (routes, scaling, auto, dask)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    args = add_options(parser, studies).parse_args()
    warnings.simplefilter("ignore")
    for name in args.only:
        studies[name](args.folder, args.scale)


if __name__ == "__main__":
    main()
