"""What simulated laws are worth: their tails against long simulations, and no paths at all on carparts.

python -m benchmarks.paths DATA PANELS [--only tails carparts] [--scale 0.1]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._data import LEVELS, read_panel
from benchmarks._timing import add_options, scaled
from benchmarks.daily_speed import sales
from benchmarks.panel_speed import PROCESS
from sk_rminar import RMINARForecaster, laws
from sk_rminar.process import RMINARProcess

STEPS = [2, 3, 5, 10, 28]
TAILS = np.array([0.5, 0.9, 0.99, 0.999])
N_SERIES = 60
N_PATHS = 100_000
HEAVY = RMINARProcess([laws.geometric(0.35), laws.geometric(0.2)], laws.poisson(5))
EXPLOSIVE = 10  # the last step's variance, over the series' own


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
        "light tails": PROCESS.simulate(1000, 0, n_paths=n),
        "heavy tails": HEAVY.simulate(1000, 0, n_paths=n),
        "real sales": sales(args.panels, n)["y"].to_numpy().reshape(n, -1),
    }
    for name, rows in panels.items():
        ratios = np.concatenate([tail_ratios(y, n_paths) for y in rows])
        found = np.quantile(ratios, [0.05, 0.5, 0.95], axis=0)
        print(f"{name}\n{pd.DataFrame(found, ['5%', 'median', '95%'], TAILS).round(2)}")


def carparts(args):
    wide = read_panel(args.data, "carparts").dropna(axis=1)
    wide = wide.iloc[:, : scaled(wide.shape[1], args.scale)]
    train = wide[:-12]
    test = wide[-12:].to_numpy()
    steps = np.arange(1, 13)
    for distribution in ("moment", "marginal"):
        model = RMINARForecaster(2, distribution=distribution).fit(train)
        deciles = model.predict_quantiles(steps, alpha=list(LEVELS)).to_numpy()
        deciles = deciles.reshape(*test.shape, -1)
        gap = test[..., None] - deciles
        loss = 2 * np.maximum(LEVELS * gap, (LEVELS - 1) * gap).mean(axis=-1).sum(axis=0)
        explodes = (model.predict_var(steps).iloc[-1] >= EXPLOSIVE * train.var()).to_numpy()
        print(
            f"{distribution}: loss {loss.sum() / test.sum():.3f}, of which {loss[explodes].sum() / test.sum():.3f} "
            f"is in the {explodes.mean():.0%} of series whose variance explodes. Of those, "
            f"{(deciles[-1, explodes, -1] == 0).mean():.0%} have 0 as their last 0.9 quantile."
        )


def main():
    studies = {study.__name__: study for study in (tails, carparts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("panels", type=Path)
    args = add_options(parser, studies).parse_args()
    warnings.simplefilter("ignore")
    for name in args.only:
        studies[name](args)


if __name__ == "__main__":
    main()
