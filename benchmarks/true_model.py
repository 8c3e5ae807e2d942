"""What the automatic forecaster loses to the true model: ``python -m benchmarks.true_model``.

The true model is the right specification, fitted to so many points that its estimates are exact
for this purpose. The automatic forecaster sees only the last of them.
"""

import numpy as np
import pandas as pd
from sktime.performance_metrics.forecasting.probabilistic import PinballLoss
from sktime.split import CutoffSplitter

from benchmarks._data import LEVELS
from benchmarks._tables import print_table
from benchmarks._timing import run_studies
from benchmarks.selection import INPUTS
from sk_rminar import AutoRMINARForecaster, RMINARForecaster
from sk_rminar.evaluation import backtest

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
    return loss(AutoRMINARForecaster(), y, N_SEEN) / loss(true, y, N_LONG)


def losses(n_series):
    table = pd.DataFrame(index=[len(coefs) for coefs in COEFS])
    for inputs in TRUE_OPTIONS:
        table[inputs] = [np.mean([trial(inputs, c, k) for k in range(n_series)]) for c in COEFS]
    title = f"Quantile loss over the true model's, by the inputs, in {n_series} series of {N_SEEN:,} points"
    print_table(title, table, "True order", "{:.3f}")


if __name__ == "__main__":
    run_studies(__doc__, {"losses": (losses, 10)})
