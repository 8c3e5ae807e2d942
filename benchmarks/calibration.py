"""Coverage of the predictive laws on simulated data, and size and power of the tests.

python -m benchmarks.calibration
"""

import warnings

import numpy as np
import pandas as pd

from benchmarks._data import pit_share
from benchmarks._designs import DESIGNS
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


def coverage(process, length, horizons, n_series=4000, **options):
    frame = pd.DataFrame(process.simulate(length + max(horizons), 0, n_paths=n_series).T)
    law = RMINARForecaster(n_jobs=-1, **options).fit(frame[:length]).predict_proba(list(horizons))
    y = frame.loc[law.index]
    below = law.cdf(y - 1).to_numpy()
    up_to = law.cdf(y).to_numpy()
    return {
        f"h={h}": " ".join(f"{100 * pit_share(below[k], up_to[k], share):.1f}" for share in SHARES)
        for k, h in enumerate(horizons)
    }


def law_table():
    rows = {
        (name, distribution): coverage(
            process, 1000, HORIZONS, p=len(process.coefs), distribution=distribution, **options
        )
        for name, (process, options) in LAWS.items()
        for distribution in ("structural", "moment")
    }
    return pd.DataFrame(rows).T


def short_table():
    cases = {
        "INAR(1), p=1": (INARProcess([0.4], laws.nb2(10, 10)), {}),
        "INAR(2), p=3": (INARProcess([0.4, 0.2], POISSON(4)), {"p": 3}),
        "INGARCH, q=1": (INGARCHProcess(2, [0.3], [0.5]), {"q": 1, "variance": "level"}),
        "RMINAR(1)": (LAWS["geometric .15 .1, intercept 10"][0], {}),
    }
    rows = {
        (name, choice): coverage(process, 30, (1, 3), parameter_uncertainty=choice, **options)
        for name, (process, options) in cases.items()
        for choice in (False, True)
    }
    return pd.DataFrame(rows).T


def tests_table(length, n_series=1000):
    def inputs(law):
        return RMINARProcess([law(0.3), law(0.2)], law(2))

    cases = {
        "Poisson inputs": inputs(POISSON),
        "Poisson, infinite mean": DESIGNS["1c"].process,
        "geometric inputs": inputs(laws.geometric),
        "NB2(3) inputs": inputs(lambda mean: laws.nb2(mean, 3)),
        "no dependence": RMINARProcess([POISSON(0)] * 2, laws.nb2(4, 4)),
        "Poisson .02, .02": RMINARProcess([POISSON(0.02)] * 2, laws.nb2(4, 4)),
    }
    rows = {}
    for name, process in cases.items():
        frame = pd.DataFrame(process.simulate(length, 0, n_paths=n_series).T)
        model = RMINARForecaster(len(process.coefs)).fit(frame)
        pvalues = {
            law: [model.test_inputs(law, i).pvalue for i in frame]
            for law in ("poisson", "geometric")
        }
        rows[name] = (pd.DataFrame(pvalues) < 0.05).mean()
        rows[name]["mean dispersion"] = np.mean(
            [model.nb2_dispersion(i).estimate for i in range(200)]
        )
    return pd.DataFrame(rows).T


def boundary_table(n_series=300):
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
        rows[coef] = {m: np.mean((e[:, 0] <= coef) & (coef <= e[:, 1])) for m, e in ends.items()}
    return pd.DataFrame(rows).T


def main():
    warnings.simplefilter("ignore")
    print(
        f"Percent in the central 50, 80 and 95% of the randomised PIT\n{law_table().to_string()}\n",
        flush=True,
    )
    print(
        f"The same at 30 points, by parameter_uncertainty\n{short_table().to_string()}\n",
        flush=True,
    )
    for length in (200, 1000):
        print(
            f"Share rejected at 5%, n = {length}\n{tests_table(length).round(3).to_string()}\n",
            flush=True,
        )
    print(f"Coverage for a variance, n = 500\n{boundary_table().round(3).to_string()}")


if __name__ == "__main__":
    main()
