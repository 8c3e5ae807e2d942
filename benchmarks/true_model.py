"""What the automatic forecaster loses to the true model: ``python -m benchmarks.true_model``.

The true model is the right specification, fitted to so many points that its estimates are exact
for this purpose. The automatic forecaster sees only the last of them.
"""

import warnings

import numpy as np
import pandas as pd
from sktime.performance_metrics.forecasting.probabilistic import PinballLoss
from sktime.split import CutoffSplitter

from benchmarks._data import LEVELS
from benchmarks.selection import INPUTS
from sk_rminar import AutoRMINARForecaster, RMINARForecaster
from sk_rminar.evaluation import backtest

N_SERIES = 10
N_LONG = 50_000
N_SEEN = 1000
N_TEST = 600
FH = [1, 2, 3, 4]
COEFS = [[0.4], [0.3, 0.2], [0.3, 0.2, 0.15]]
TRUE_OPTIONS = {
    "poisson": {"variance": "poisson"},
    "geometric": {"variance": "geometric"},
    "free, signed": {},
    "multiplicative poisson": {"variance": "poisson", "errors": "multiplicative"},
}


def loss(forecaster, y, n_seen):
    y = pd.Series(y[-n_seen - N_TEST :])
    cv = CutoffSplitter(np.arange(n_seen - 1, len(y) - FH[-1], FH[-1]), FH, n_seen)
    table = backtest(forecaster, cv, y, None, "no-update_params", PinballLoss(alpha=list(LEVELS)))
    return table["test_PinballLoss"].mean()


def trial(inputs, coefs, seed):
    y = INPUTS[inputs](coefs).simulate(N_LONG + N_TEST, seed)
    true = RMINARForecaster(len(coefs), **TRUE_OPTIONS[inputs])
    auto = AutoRMINARForecaster()
    best = auto.clone().fit(pd.Series(y[-N_SEEN - N_TEST : -N_TEST])).best_params_
    return {
        "inputs": inputs,
        "order": len(coefs),
        "order found": best["p"] == len(coefs) and not best["q"],
        "loss over the true model's": loss(auto, y, N_SEEN) / loss(true, y, N_LONG),
    }


def main():
    warnings.simplefilter("ignore")
    cases = [(i, c, seed) for i in TRUE_OPTIONS for c in COEFS for seed in range(N_SERIES)]
    found = pd.DataFrame([trial(*case) for case in cases]).set_index(["inputs", "order"])
    print(found.groupby(["inputs", "order"]).mean().round(4), found.mean().round(4), sep="\n\n")


if __name__ == "__main__":
    main()
