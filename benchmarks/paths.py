"""The tails of simulated laws, against long simulations.

python -m benchmarks.paths FOLDER [--scale 0.1]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._tables import print_table
from benchmarks._timing import scaled
from benchmarks.daily_speed import sales
from benchmarks.panel_speed import PROCESS
from sk_rminar import RMINARForecaster, laws
from sk_rminar.process import RMINARProcess

STEPS = [2, 3, 5, 10, 28]
TAILS = np.array([0.5, 0.9, 0.99, 0.999])
N_SERIES = 60
N_PATHS = 100_000
HEAVY = RMINARProcess([laws.geometric(0.35), laws.geometric(0.2)], laws.poisson(5))


def tail_ratios(y, n_paths):
    """By step and level: the law's chance of exceeding a quantile of the paths, over theirs."""
    model = RMINARForecaster(3).fit(pd.Series(y))
    paths = np.asarray(model.sample_paths(STEPS, n_paths))
    law = model.predict_proba(STEPS)
    ratios = []
    for edge in np.quantile(paths, TAILS, axis=0, method="lower"):
        beyond = 1 - law.cdf(pd.DataFrame(edge, law.index, law.columns)).to_numpy()[:, 0]
        ratios.append(beyond / np.maximum((paths > edge).mean(axis=0), 1 / n_paths))
    return np.transpose(ratios)


def tails(args):
    n = scaled(N_SERIES, args.scale)
    n_paths = scaled(N_PATHS, args.scale, 1000)
    panels = {
        "Simulated, light tails": PROCESS.simulate(1000, 0, n_paths=n),
        "Simulated, heavy tails": HEAVY.simulate(1000, 0, n_paths=n),
        "Real daily sales": sales(args.folder, n)["y"].to_numpy().reshape(n, -1),
    }
    table = pd.DataFrame(index=TAILS)
    for name, rows in panels.items():
        ratios = np.concatenate([tail_ratios(y, n_paths) for y in rows])
        found = np.quantile(ratios, [0.5, 0.05, 0.95], axis=0)
        table[name] = ["{:.2f} ({:.2f} to {:.2f})".format(*own) for own in found.T]
    title = f"Chance of exceeding a quantile of {n_paths:,} paths, over theirs, in {n} series"
    print_table(title, table, "Quantile")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scale", type=float, default=1.0, help="of the sizes, for a trial run")
    warnings.simplefilter("ignore")
    tails(parser.parse_args())


if __name__ == "__main__":
    main()
