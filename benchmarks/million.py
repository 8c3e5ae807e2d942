"""A million short daily series on two local Dask workers, each with 2 GiB.

    python -m benchmarks.million [--series 1000000] [--days 90] [--per-file 10000]

Sales and promotions are simulated into Parquet files. The catalogue is then fitted, forecast, saved,
loaded, updated by a day with its alerts, forecast again, and summed by week. The table has
each step's time, the CPU time of all processes, and the most memory held so far.
It fails if a worker is restarted or a row is missing.
"""

import argparse
import resource
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from benchmarks._tables import SIGNIFICANT, print_rows, progress
from benchmarks.catalogue import WEEK, long_frame
from sk_rminar import AutoRMINARForecaster, load, save
from sk_rminar.panel import PanelForecaster

START = "2025-01-06"
HORIZON = 28
QUANTILES = [0.5, 0.9]
N_PATHS = 200  # for the weekly totals
MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024  # bytes


def write_sales(folder, first, n_items, n_days):
    """Slow and fast sellers whose levels wander. The last day goes to a folder of its own."""
    rng = np.random.default_rng(first)
    days = pd.date_range(START, periods=n_days + 1)
    level = rng.normal(0.0, 1.2, (n_items, 1)) + rng.normal(0, 0.03, (n_items, len(days))).cumsum(1)
    promotion = (rng.random(level.shape) < 0.1).astype(np.int8)
    mean = np.exp(level + 0.5 * promotion) * WEEK[days.dayofweek]
    frame = long_frame(
        days, y=rng.poisson(mean * rng.gamma(5, 0.2, mean.shape)), promotion=promotion
    )
    frame["unique_id"] += first
    for name, rows in (("past", frame["ds"] < days[-1]), ("night", frame["ds"] == days[-1])):
        (folder / name).mkdir(exist_ok=True)
        frame[rows].to_parquet(folder / name / f"{first}.parquet", index=False)


def usage():
    """Of this process: its CPU seconds, and its peak memory in GiB."""
    return time.process_time(), resource.getrusage(
        resource.RUSAGE_SELF
    ).ru_maxrss * MAXRSS_UNIT / 2**30


@contextmanager
def measured(client, rows, name):
    before = client.run(usage)
    started = time.perf_counter()
    own = time.process_time()
    yield
    after = client.run(usage)
    if after.keys() != before.keys():
        raise SystemExit(f"A worker was restarted during the step {name!r}.")
    cpu = time.process_time() - own + sum(after[k][0] - before[k][0] for k in after)
    rows[name] = {
        "Seconds": time.perf_counter() - started,
        "CPU seconds": cpu,
        "Peak GiB of a worker": max(peak for _, peak in after.values()),
        "Of the client": usage()[1],
    }
    progress(f"{name}: {rows[name]}")


def forecast(model, plan, folder, n_series):
    model.predict(HORIZON, QUANTILES, X_future=plan).to_parquet(folder, write_index=False)
    written = dd.read_parquet(folder, columns=["mean"])["mean"].count().compute()
    if written != n_series * HORIZON:
        raise SystemExit(f"There are {written:,} forecasts, not {n_series * HORIZON:,}.")


def run(options, client, folder):
    n = options.series
    first_day = pd.Timestamp(START) + pd.Timedelta(days=options.days + 7)
    plan = pd.DataFrame({"unique_id": np.arange(0, n, 100), "ds": first_day, "promotion": 1})
    for first in range(0, n, options.per_file):
        write_sales(folder, first, min(options.per_file, n - first), options.days)
    rows = {}
    step = partial(measured, client, rows)
    with step("Fit"):
        model = PanelForecaster(AutoRMINARForecaster()).fit(dd.read_parquet(folder / "past"))
    with step("Report"):
        progress(model.report_["model"].mode()[0])
    with step("Forecast"):
        forecast(model, plan, folder / "first", n)
    with step("Save"):
        save(model, folder / "model")
    del model
    with step("Load"):
        model = load(folder / "model")
    with step("Update, with alerts"):
        alerts = model.update(dd.read_parquet(folder / "night")).alerts_
        progress(f"{len(alerts)} alerts")
    with step("Forecast again"):
        forecast(model, plan, folder / "second", n)
    with step("Weekly totals"):
        totals = model.aggregate(None, HORIZON, QUANTILES, plan, n_paths=N_PATHS, freq="W")
        totals.to_parquet(folder / "weeks", write_index=False)
    print_rows(f"{n:,} series of {options.days} days", rows, "Step", SIGNIFICANT)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1_000_000)
    parser.add_argument("--days", type=int, default=90)
    parser.add_argument("--per-file", type=int, default=10_000, help="series in each partition")
    arguments = parser.parse_args()
    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GiB"}
    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalCluster(
            **settings, host="127.0.0.1", dashboard_address=None, local_directory=scratch
        ) as cluster,
        Client(cluster) as connection,
    ):
        run(arguments, connection, Path(scratch))
