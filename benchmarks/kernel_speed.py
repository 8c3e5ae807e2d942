"""The estimation kernel against statsmodels and batched NumPy, and the cost of compiling.

python -m benchmarks.kernel_speed
"""

import os
import subprocess
import sys
import tempfile

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sk_rminar.estimation._covariance import standard_errors
from sk_rminar.estimation._fit import fit_local
from statsmodels.tsa.ar_model import AutoReg
from threadpoolctl import threadpool_limits

from benchmarks._designs import DESIGNS
from benchmarks._timing import race, report
from sk_rminar import RMINARForecaster
from sk_rminar._data.batch import Batch

N_SERIES, LENGTH, LOOPED = 10_000, 1_000, 500
FIRST_FIT = """
import time, numpy as np, pandas as pd
from sk_rminar import RMINARForecaster
y = pd.Series(np.random.default_rng(0).poisson(3, 200))
for call in (lambda: model.fit(y), lambda: model.predict(3), lambda: model.predict_interval(3)):
    model = globals().get("model") or RMINARForecaster({})
    started = time.perf_counter()
    call()
    print(round(time.perf_counter() - started, 2), end=" ")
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
            inverse, scores = np.linalg.inv(weighted @ features.mT), weighted * residual
            errors.append(np.sqrt(np.einsum("nii->ni", inverse @ (scores @ scores.mT) @ inverse)))
        out.append(np.hstack([theta[..., 0], lam[..., 0], *errors]))
    return np.vstack(out)


def main():
    rows = DESIGNS["2a"].process.simulate(LENGTH, 0, n_paths=N_SERIES).astype(float)
    batch, model = Batch.from_rows(rows), RMINARForecaster(3, max_iter=1)._specify(())

    def ours(n_jobs):
        fit = fit_local(model, batch, n_jobs)
        return np.hstack([fit.theta, fit.lam, standard_errors(fit, batch, n_jobs)])

    agreeing = np.isclose(ours(1), batched_numpy(rows), rtol=1e-8).all(axis=1).mean()
    print(f"The NumPy version agrees on {agreeing:.1%} of the series; the rest meet a constraint.")
    with threadpool_limits(1):
        seconds = race(
            7,
            one=lambda: ours(1),
            two=lambda: ours(2),
            numpy=lambda: batched_numpy(rows),
            loop=lambda: [AutoReg(y, 3).fit().bse for y in rows[:LOOPED]],
        )
    report("One thread", seconds["one"], "AutoReg loop", seconds["loop"] * N_SERIES / LOOPED)
    report("One thread", seconds["one"], "batched NumPy", seconds["numpy"])
    report("Two threads", seconds["two"], "one thread", seconds["one"])
    for options in ("p=3", "p=3, q=1, variance='poisson'"):
        with tempfile.TemporaryDirectory() as cache:
            for process in ("first", "later"):
                env = os.environ | {"NUMBA_CACHE_DIR": cache}
                done = subprocess.run(
                    [sys.executable, "-c", FIRST_FIT.format(options)],
                    env=env,
                    capture_output=True,
                    text=True,
                    check=True,
                )
                print(
                    f"{options}, {process} process, seconds for fit, predict, predict_interval: {done.stdout}"
                )


if __name__ == "__main__":
    main()
