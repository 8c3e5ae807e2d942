"""The estimation kernel against statsmodels and batched NumPy, and the wait for a first forecast.

python -m benchmarks.kernel_speed [--only kernel first] [--scale 0.01]
"""

import argparse
import subprocess
import sys
from statistics import median

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from statsmodels.tsa.ar_model import AutoReg
from threadpoolctl import threadpool_limits

from benchmarks._designs import DESIGNS
from benchmarks._tables import SIGNIFICANT, print_races, print_rows, progress
from benchmarks._timing import add_options, race, scaled
from sk_rminar import RMINARForecaster
from sk_rminar._data.batch import Batch
from sk_rminar._models.recursive.fitting.covariance import parameter_errors
from sk_rminar._models.recursive.fitting.local import fit_local
from sk_rminar._spec.families import Recipe

N_SERIES = 10_000
LENGTH = 1_000
LOOPED = 500
PROCESSES = 5
FIRST_FORECAST = """
import time
started = time.perf_counter()
from sktime.datasets import load_PBS_dataset
from sk_rminar import AutoRMINARForecaster
imported = time.perf_counter()
y = load_PBS_dataset()
loaded = time.perf_counter()
AutoRMINARForecaster(sp=12).fit(y).predict_interval(fh=range(1, 13), coverage=0.9)
print(imported - started, time.perf_counter() - loaded)
"""


def batched_numpy(rows, block=32):
    """One pass with standard errors, in blocks that stay in cache. It clips instead of constraining."""
    out = []
    for first in range(0, len(rows), block):
        windows = sliding_window_view(rows[first : first + block], LENGTH - 3, axis=1)
        x = np.ascontiguousarray(windows[:, ::-1])
        y = x[:, :1].copy()
        x[:, 0] = 1.0
        z = x * x
        w = 1 / z.sum(axis=1, keepdims=True)
        for _ in range(2):
            xw = x * w
            theta = np.linalg.solve(xw @ x.mT, xw @ y.mT).clip(0)
            error = y - theta.mT @ x
            zw = z * (w * w)
            lam = np.linalg.solve(zw @ z.mT, zw @ (error * error).mT).clip(0)
            v = (lam.mT @ z).clip(1e-3)
            w = 1 / v
        errors = []
        for features, weight, residual in ((x, w, error), (z, w * w, error * error - v)):
            weighted = features * weight
            inverse = np.linalg.inv(weighted @ features.mT)
            scores = weighted * residual
            errors.append(np.sqrt(np.einsum("nii->ni", inverse @ (scores @ scores.mT) @ inverse)))
        out.append(np.hstack([theta[..., 0], lam[..., 0], *errors]))
    return np.vstack(out)


def kernel(scale: float) -> None:
    n_series = scaled(N_SERIES, scale)
    looped = scaled(LOOPED, scale)
    rows = DESIGNS["2a"].process.simulate(LENGTH, 0, n_paths=n_series).astype(float)
    batch = Batch.from_rows(rows)
    model = Recipe("rminar", RMINARForecaster(3, max_iter=1).get_params()).build(batch.context)

    def ours(n_jobs):
        fit = fit_local(model, batch, n_jobs)
        return np.hstack([fit.theta, fit.lam, parameter_errors(fit, batch, n_jobs)])

    agreeing = np.isclose(ours(1), batched_numpy(rows), rtol=1e-8).all(axis=1).mean()
    progress(
        f"The NumPy version agrees on {agreeing:.1%} of the series; the rest meet a constraint."
    )
    with threadpool_limits(1):
        seconds = race(
            7,
            one=lambda: ours(1),
            two=lambda: ours(2),
            numpy=lambda: batched_numpy(rows),
            loop=lambda: [AutoReg(y, 3).fit().bse for y in rows[:looped]],
        )
    loop = f"A loop over statsmodels' `AutoReg`, timed on {looped} series"
    races = [
        ("One thread", seconds["one"], loop, seconds["loop"] * n_series / looped),
        ("One thread", seconds["one"], "The same estimator in batched NumPy", seconds["numpy"]),
        ("Two threads", seconds["two"], "One thread", seconds["one"]),
    ]
    title = (
        f"One pass with standard errors, at `p=3`, over {n_series:,} series of {LENGTH:,} points"
    )
    print_races(title, races)


def first(scale: float) -> None:
    """The medians over fresh processes."""
    command = [sys.executable, "-c", FIRST_FORECAST]
    runs = [subprocess.check_output(command).split() for _ in range(scaled(PROCESSES, scale, 1))]
    imports, work = (median(map(float, column)) for column in zip(*runs, strict=True))
    rows = {"The imports": {"Seconds": imports}, "An automatic fit and interval": {"Seconds": work}}
    print_rows("A first forecast, in a fresh process", rows, "Work", SIGNIFICANT)


def main() -> None:
    studies = {study.__name__: study for study in (kernel, first)}
    args = add_options(argparse.ArgumentParser(description=__doc__), studies).parse_args()
    for name in args.only:
        studies[name](args.scale)


if __name__ == "__main__":
    main()
