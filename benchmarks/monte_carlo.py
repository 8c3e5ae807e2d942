"""The paper's tables 5.1 to 5.4, and four stages against two as the tails get heavier.

python -m benchmarks.monte_carlo [--only designs parameters stages] [--scale SHARE]
"""

import numpy as np
import pandas as pd

from benchmarks._designs import DESIGNS
from benchmarks._tables import print_rows, print_table
from benchmarks._timing import run_studies
from sk_rminar import RMINARForecaster, laws
from sk_rminar.process import RMINARProcess

LENGTH = 1000


def replicate(process, count):
    return pd.DataFrame(process.simulate(LENGTH, 0, n_paths=count).T)


def covered(model, truth):
    return ((model.params_ - truth).abs() <= 1.96 * model.stderr_).mean()


def estimates(design, count):
    """A row for each parameter. The paper's study makes one pass, where the default repeats them."""
    model = RMINARForecaster(**design.options, max_iter=1).fit(replicate(design.process, count))
    columns = {
        "True": design.truth,
        "Mean": model.params_.mean(),
        "The paper's mean": design.paper_mean,
        "SD": model.params_.std(),
        "The paper's SD": design.paper_sd,
        "Standard error": model.stderr_.mean(),
        "The paper's error": design.paper_se,
        "95% coverage": 100 * covered(model, design.truth),
    }
    return pd.DataFrame(columns)


def parameters_table(count):
    table = pd.concat({name: estimates(design, count) for name, design in DESIGNS.items()})
    title = f"{count:,} series of {LENGTH:,} points"
    print_table(title, table, ["Design", "Parameter"], ["{:.3f}"] * 7 + ["{:.0f}"])


def _span(values, pattern):
    return " to ".join(dict.fromkeys(map(pattern.format, (values.min(), values.max()))))


def summarise(table):
    """Sum up a design's estimates, for its mean parameters and for its variance parameters."""
    is_variance = table.index.str.endswith("_var")
    row = {}
    for kind, own in {"Means": table[~is_variance], "Variances": table[is_variance]}.items():
        row[f"{kind}: largest bias, in SD"] = ((own["Mean"] - own["True"]) / own["SD"]).abs().max()
        row[f"{kind}: SD over the paper's"] = _span(own["SD"] / own["The paper's SD"], "{:.1f}")
        row[f"{kind}: coverage"] = _span(own["95% coverage"], "{:.0f}")
    return row


def designs_table(count):
    rows = {name: summarise(estimates(design, count)) for name, design in DESIGNS.items()}
    print_rows(
        f"One pass of the four stages, on {count:,} series of {LENGTH:,} points", rows, "Design"
    )


def stages_table(count):
    rows = {}
    for coef in (0.1, 0.3, 0.5, 0.7, 1.0, 1.2):
        process = RMINARProcess([laws.poisson(coef)], laws.poisson(2))
        frame = replicate(process, count)
        models = [RMINARForecaster(method=method).fit(frame) for method in ("4swls", "2sls")]
        rows[coef] = {"Tail index": process.tail_index()}
        for name, label in {"lag1": "RMSE of its mean", "lag1_var": "RMSE of its variance"}.items():
            errors = (np.sqrt(((model.params_[name] - coef) ** 2).mean()) for model in models)
            rows[coef][label] = ", ".join(map("{:.3f}".format, errors))
        held = (covered(model, [2, coef, 2, coef])["lag1"] for model in models)
        rows[coef]["Coverage of its mean"] = ", ".join(map("{:.0%}".format, held))
    print_rows(
        "Four stages, then two: one Poisson coefficient and an intercept of 2", rows, "Coefficient"
    )


# Each with its number of replications.
STUDIES = {
    "designs": (designs_table, 1000),
    "parameters": (parameters_table, 1000),
    "stages": (stages_table, 1000),
}


if __name__ == "__main__":
    run_studies(__doc__, STUDIES)
