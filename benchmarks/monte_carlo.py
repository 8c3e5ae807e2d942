"""The paper's tables 5.1 to 5.4, and four stages against two as the tails get heavier.

python -m benchmarks.monte_carlo
"""

import time
import warnings

import numpy as np
import pandas as pd

from benchmarks._designs import DESIGNS
from sk_rminar import RMINARForecaster, laws
from sk_rminar.process import RMINARProcess

REPLICATIONS = 1000
LENGTH = 1000


def replicate(process):
    return pd.DataFrame(process.simulate(LENGTH, 0, n_paths=REPLICATIONS).T)


def covered(model, truth):
    return ((model.params_ - truth).abs() <= 1.96 * model.stderr_).mean()


def design_table(design, max_iter):
    model = RMINARForecaster(**design.options, max_iter=max_iter).fit(replicate(design.process))
    table = pd.DataFrame({"mean": model.params_.mean(), "paper mean": design.paper_mean})
    table.insert(0, "truth", design.truth)
    table["sd"] = model.params_.std()
    table["paper sd"] = design.paper_sd
    table["se"] = model.stderr_.mean()
    table["paper se"] = design.paper_se
    table["coverage"] = covered(model, design.truth)
    table["sd/plain"] = (
        table["sd"] / np.r_[design.plain_sd, [np.nan] * (len(table) - len(design.plain_sd))]
    )
    return table


def stages_table():
    rows = {}
    for coef in (0.1, 0.3, 0.5, 0.7, 1.0, 1.2):
        process = RMINARProcess([laws.poisson(coef)], laws.poisson(2))
        frame = replicate(process)
        row = {"tail index": process.tail_index()}
        for method in ("4swls", "2sls"):
            model = RMINARForecaster(method=method).fit(frame)
            for name in ("lag1", "lag1_var"):
                row[f"{method} RMSE {name}"] = np.sqrt(((model.params_[name] - coef) ** 2).mean())
            row[f"{method} coverage lag1"] = covered(model, [2, coef, 2, coef])["lag1"]
        rows[coef] = row
    return pd.DataFrame(rows).T.rename_axis("coefficient")


def main():
    warnings.simplefilter("ignore")  # half the designs have an infinite mean, on purpose
    started = time.perf_counter()
    for max_iter in (1, 100):  # the paper's study makes one pass; the default repeats them
        tables = pd.concat({name: design_table(d, max_iter) for name, d in DESIGNS.items()})
        print(f"max_iter={max_iter}\n{tables.round(3).to_string(na_rep='')}")
        print(
            f"Largest sd/plain {tables['sd/plain'].max():.3f}; {time.perf_counter() - started:.0f} s so far\n"
        )
    print(stages_table().round(3).to_string())


if __name__ == "__main__":
    main()
