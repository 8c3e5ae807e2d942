"""Coverage of the predictive laws on simulated data, and size and power of the tests.

python -m benchmarks.calibration [--only STUDY ...] [--scale SHARE]
"""

import numpy as np
import pandas as pd

from benchmarks._data import pit_share
from benchmarks._designs import DESIGNS
from benchmarks._tables import print_rows
from benchmarks._timing import run_studies
from sk_rminar import RMINARForecaster, laws
from sk_rminar.process import INARProcess, INGARCHProcess, RMINARProcess

SHARES = (0.5, 0.8, 0.95)
HORIZONS = (1, 3, 12)
POISSON = laws.poisson
TIED = {"variance": "poisson"}
# A process, and the options under which its fit has a structural law.
LAWS = {
    "Poisson .3 .2, intercept 2": (RMINARProcess([POISSON(0.3), POISSON(0.2)], POISSON(2)), TIED),
    "Poisson .5, intercept 0.5": (RMINARProcess([POISSON(0.5)], POISSON(0.5)), TIED),
    "Poisson .3, intercept 20": (RMINARProcess([POISSON(0.3)], POISSON(20)), TIED),
    "geometric .15 .1, intercept 10": (
        RMINARProcess([laws.geometric(0.15), laws.geometric(0.1)], laws.geometric(10)),
        {"variance": "geometric"},
    ),
    "multiplicative .2": (
        RMINARProcess([POISSON(0.2)], POISSON(1), POISSON(1)),
        TIED | {"errors": "multiplicative"},
    ),
    "Skellam (.1, .3), intercept (.7, .3)": (
        RMINARProcess([laws.skellam(0.1, 0.3)], laws.skellam(0.7, 0.3)),
        {},
    ),
    "Skellam (.05, .1), intercept (20, 20)": (
        RMINARProcess([laws.skellam(0.05, 0.1)], laws.skellam(20, 20)),
        {},
    ),
}


def coverage(process, length, horizons, n_series, **options):
    frame = pd.DataFrame(process.simulate(length + max(horizons), 0, n_paths=n_series).T)
    law = RMINARForecaster(n_jobs=-1, **options).fit(frame[:length]).predict_proba(list(horizons))
    y = frame.loc[law.index]
    below = law.cdf(y - 1).to_numpy()
    up_to = law.cdf(y).to_numpy()
    return {
        f"Step {h}": ", ".join(
            f"{100 * pit_share(below[k], up_to[k], share):.1f}" for share in SHARES
        )
        for k, h in enumerate(horizons)
    }


def law_table(n_series):
    rows = {
        (name, distribution): coverage(
            process,
            1000,
            HORIZONS,
            n_series,
            p=len(process.coefs),
            distribution=distribution,
            **options,
        )
        for name, (process, options) in LAWS.items()
        for distribution in ("structural", "moment")
    }
    title = f"Percent in the central 50%, 80% and 95%, over {n_series:,} series of 1,000 points"
    print_rows(title, rows, ["Coefficients", "`distribution`"])


def short_table(n_series):
    cases = {
        "INAR(1), p=1": (INARProcess([0.4], laws.nb2(10, 10)), {}),
        "INAR(2), p=3": (INARProcess([0.4, 0.2], POISSON(4)), {"p": 3}),
        "INGARCH, q=1": (INGARCHProcess(2, [0.3], [0.5]), {"q": 1, "variance": "level"}),
        "RMINAR(1)": (LAWS["geometric .15 .1, intercept 10"][0], {}),
    }
    rows = {
        (name, choice): coverage(
            process, 30, (1, 3), n_series, parameter_uncertainty=choice, **options
        )
        for name, (process, options) in cases.items()
        for choice in (False, True)
    }
    title = f"Percent in the central 50%, 80% and 95%, over {n_series:,} series of 30 points"
    print_rows(title, rows, ["Data and model", "`parameter_uncertainty`"])


def input_tests(process, length, n_series):
    """The shares that reject Poisson and geometric inputs, and the mean dispersion."""
    frame = pd.DataFrame(process.simulate(length, 0, n_paths=n_series).T)
    model = RMINARForecaster(len(process.coefs)).fit(frame)
    rejected = [
        np.mean([model.test_inputs(law, i).pvalue < 0.05 for i in frame])
        for law in ("poisson", "geometric")
    ]
    dispersion = np.mean([model.nb2_dispersion(i).estimate for i in frame.columns[:200]])
    return *(f"{100 * share:.1f}" for share in rejected), f"{dispersion:.2f}"


def tests_table(n_series):
    def inputs(law):
        return RMINARProcess([law(0.3), law(0.2)], law(2))

    cases = {
        "Poisson": inputs(POISSON),
        "Poisson, infinite mean": DESIGNS["1c"].process,
        "Geometric": inputs(laws.geometric),
        "NB2 with r = 3": inputs(lambda mean: laws.nb2(mean, 3)),
        "No dependence": RMINARProcess([POISSON(0)] * 2, laws.nb2(4, 4)),
        "Poisson coefficients of 0.02": RMINARProcess([POISSON(0.02)] * 2, laws.nb2(4, 4)),
    }
    columns = ["Null: Poisson", "Null: geometric", "Mean `nb2_dispersion`"]
    rows = {}
    for name, process in cases.items():
        short, long = (input_tests(process, length, n_series) for length in (200, 1000))
        rows[name] = {k: f"{a}, {b}" for k, a, b in zip(columns, short, long, strict=True)}
    title = (
        f"Percent of {n_series:,} series in which `test_inputs` rejects, at 200 and 1,000 points"
    )
    print_rows(title, rows, "Inputs")


def boundary_table(n_series):
    """Coverage of 95% intervals for a coefficient's variance at, near and away from zero."""
    rows = {}
    for coef in (0.0, 0.02, 0.3):
        frame = pd.DataFrame(
            RMINARProcess([POISSON(coef)], POISSON(4)).simulate(500, 0, n_paths=n_series).T
        )
        model = RMINARForecaster().fit(frame)
        ends = {
            m: np.array(
                [model.conf_int(method=m, n_boot=399, series=i).loc["lag1_var"] for i in frame]
            )
            for m in ("sandwich", "bootstrap")
        }
        rows[coef] = {
            m.capitalize(): np.mean((e[:, 0] <= coef) & (coef <= e[:, 1])) for m, e in ends.items()
        }
    title = f"Coverage for a coefficient's variance, over {n_series} series of 500 points"
    print_rows(title, rows, "True variance", "{:.0%}")


# Each with its number of replications.
STUDIES = {
    "laws": (law_table, 4000),
    "short": (short_table, 4000),
    "inputs": (tests_table, 1000),
    "boundary": (boundary_table, 300),
}


if __name__ == "__main__":
    run_studies(__doc__, STUDIES)
