"""How often the automatic search finds the true order and variance structure, at 1,000 points.

python -m benchmarks.selection [--scale SHARE]
"""

import pandas as pd

from benchmarks._tables import print_table
from benchmarks._timing import run_studies
from sk_rminar import AutoRMINARForecaster, laws
from sk_rminar.process import INARProcess, RMINARProcess

COEFS = [[], [0.15], [0.4], [0.15, 0.15], [0.3, 0.2], [0.15] * 3, [0.3, 0.2, 0.15], [0.15] * 4]
INPUTS = {
    "poisson": lambda coefs: RMINARProcess([laws.poisson(c) for c in coefs], laws.poisson(2)),
    "geometric": lambda coefs: RMINARProcess([laws.geometric(c) for c in coefs], laws.geometric(2)),
    "proportional": lambda coefs: RMINARProcess([laws.nb1(c, 1) for c in coefs], laws.nb1(2, 1)),
    "free": lambda coefs: RMINARProcess([laws.binomial(c, 1) for c in coefs], laws.nb2(2, 0.7)),
    "free, signed": lambda coefs: RMINARProcess(
        [laws.skellam(c + 0.05, 0.05) for c in coefs], laws.skellam(2, 1)
    ),
    "multiplicative poisson": lambda coefs: RMINARProcess(
        [laws.poisson(c) for c in coefs], laws.poisson(1), laws.poisson(1)
    ),
    "thinning": lambda coefs: INARProcess(coefs, laws.poisson(2)),
}


def choices(n_series):
    found = []
    for name, make in INPUTS.items():
        for seed, coefs in enumerate(COEFS):
            frame = pd.DataFrame(make(coefs).simulate(1000, seed, n_paths=n_series).T)
            best = AutoRMINARForecaster(pooling="local", n_jobs=-1).fit(frame).best_params_
            found.append(best.assign(inputs=name, order=len(coefs)))
    found = pd.concat(found, ignore_index=True)
    found["chosen"] = found["p"].astype(str).where(found["q"] == 0, "feedback")
    structure = (
        found["errors"].map({"additive": "", "multiplicative": "multiplicative "})
        + found["variance"]
    )
    rminar = found["inputs"] != "thinning"
    lagged = found["order"] > 0
    orders = pd.crosstab(found["order"][rminar], found["chosen"], normalize="index")
    title = f"Percent that get each order, of {n_series} series for each design"
    print_table(title, 100 * orders, "True order", "{:.0f}")
    structures = pd.crosstab(found["inputs"][lagged], structure, normalize="index")
    print_table("Percent that get each variance", 100 * structures, "True inputs", "{:.0f}")


if __name__ == "__main__":
    run_studies(__doc__, {"choices": (choices, 100)})
