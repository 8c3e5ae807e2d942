"""False alarms and power of the tests for interventions, on simulated series.

python -m benchmarks.interventions [--only STUDY ...] [--scale SHARE]
"""

import numpy as np
import pandas as pd

from benchmarks._timing import run_studies
from sk_rminar import INARForecaster, INGARCHForecaster, RMINARForecaster, interventions, laws
from sk_rminar.process import INARProcess, INGARCHProcess, RMINARProcess

LENGTH = 150
AT = 90
N_BOOT = 99
POISSON = INGARCHProcess(3, [0.3], [0.3])
NEGBIN = INGARCHProcess(3, [0.3], [0.3], dispersion=0.1)
PRODUCTS = RMINARProcess([laws.poisson(0.3)], laws.poisson(4))
CASES = {
    "Poisson INGARCH": (INGARCHForecaster(), POISSON),
    "Negative binomial INGARCH": (INGARCHForecaster(family="negbin"), NEGBIN),
    "INAR": (INARForecaster(), INARProcess([0.5], laws.poisson(3))),
    "RMINAR": (RMINARForecaster(), PRODUCTS),
    "RMINAR, Poisson inputs": (
        RMINARForecaster(variance="poisson", distribution="structural"),
        PRODUCTS,
    ),
    "Poisson INGARCH on negative binomial data": (INGARCHForecaster(), NEGBIN),
}


def simulate(process, n_series):
    return pd.DataFrame(process.simulate(LENGTH, 3, n_paths=n_series).T)


def alarm_table(n_series):
    """The share of series without interventions in which ``detect`` finds one."""
    rows = {}
    for name, (model, process) in CASES.items():
        model.fit(simulate(process, n_series))
        found = (
            interventions.detect(model, n_boot=N_BOOT, max_interventions=1, series=i)
            for i in range(n_series)
        )
        rows[name] = np.mean([len(one.table) for one in found])
    return pd.Series(rows)


def known_table(n_series):
    """The share that ``score_test`` rejects at 5%, by delta."""
    rows = {}
    for name, (model, process) in CASES.items():
        model.fit(simulate(process, n_series))
        rows[name] = {
            delta: np.mean(
                [
                    interventions.score_test(model, AT, delta, series=i).pvalue < 0.05
                    for i in range(n_series)
                ]
            )
            for delta in (0.0, 0.8, 1.0)
        }
    return pd.DataFrame(rows).T


def disturbed(rng, random_coefficient, delta, size):
    """The intervention adds to the intercept."""
    y = [6]
    mean = 7.5
    for t in range(1, LENGTH):
        added = size * delta ** (t - AT) if t >= AT else 0.0
        mean = 3 + 0.3 * y[-1] + 0.3 * mean + added
        product = rng.poisson(4 + added) + rng.poisson(0.3) * y[-1]
        y.append(product if random_coefficient else rng.poisson(mean))
    return pd.Series(y)


def power_table(n_series):
    """The share in which one is found within three steps of the truth, and of its kind too."""
    rows = {}
    rng = np.random.default_rng(0)
    for name in ("Poisson INGARCH", "RMINAR"):
        for delta, size in ((0.0, 20), (0.8, 12), (1.0, 3)):
            hits = []
            for _ in range(n_series):
                model = CASES[name][0].fit(disturbed(rng, name == "RMINAR", delta, size))
                table = interventions.detect(model, n_boot=N_BOOT).table
                near = (table["time"] - AT).abs() <= 3
                hits.append([len(table) > 0, near.any(), (near & (table["delta"] == delta)).any()])
            rows[name, delta, size] = np.mean(hits, axis=0)
    return pd.DataFrame(rows, ["anything", "time", "time and kind"]).T


# Each with its number of replications.
STUDIES = {"alarms": (alarm_table, 400), "known": (known_table, 1000), "power": (power_table, 100)}


if __name__ == "__main__":
    run_studies(__doc__, STUDIES)
