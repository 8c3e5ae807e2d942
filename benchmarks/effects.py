"""How often the 95% intervals of ``PanelForecaster.effects`` hold the truth, on simulated catalogues.

python -m benchmarks.effects [--catalogues 4]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from benchmarks._tables import print_rows
from sk_rminar import DirectRMINARForecaster, RMINARForecaster
from sk_rminar.panel import PanelForecaster

WEEK = np.log([0.8, 0.8, 0.9, 1.0, 1.2, 1.5, 0.8])
N_ITEMS = 100
N_UNLIKE = 5
# By name: the days, the typical daily sales, and the spread of the items' log uplifts.
DESIGNS = {
    "a year": (364, 5.0, 0.15),
    "items alike": (364, 5.0, 0.0),
    "slow sellers": (364, 0.4, 0.15),
    "fast sellers": (364, 100.0, 0.15),
    "12 weeks": (84, 5.0, 0.15),
}
MODELS = {
    "Direct": DirectRMINARForecaster(),
    "Pooled RMINAR": RMINARForecaster(sp=7, pooling="global"),
}


def catalogue(seed, n_days, sales, spread, n_items=N_ITEMS):
    """Overdispersed sales with a drifting level, promotions of a few days and weekly prices; and the truth."""
    rng = np.random.default_rng(seed)
    shape = (n_items, n_days)
    unlike = np.arange(n_items) < N_UNLIKE
    apart = unlike * rng.choice([-1, 1], n_items) * rng.uniform(0.3, 1.0, n_items)
    uplift = np.log(1.6) + spread * rng.normal(size=n_items) + apart
    elasticity = -1.5 + 2 * spread * rng.normal(size=n_items) - 2 * apart
    promo = (rng.random((n_items, n_days // 4)) < 0.12).repeat(4, axis=1)
    cut = rng.choice([1, 1, 1, 0.9, 0.8], (n_items, n_days // 7)).repeat(7, axis=1)
    level = np.log(sales) + rng.normal(0, 0.6, (n_items, 1)) + rng.normal(0, 0.015, shape).cumsum(1)
    effects = uplift[:, None] * promo + elasticity[:, None] * np.log(cut)
    mean = np.exp(level + WEEK[np.arange(n_days) % 7] + effects)
    frame = pd.DataFrame(
        {
            "unique_id": np.arange(n_items).repeat(n_days),
            "ds": np.tile(pd.date_range("2023-01-02", periods=n_days), n_items),
            "y": rng.poisson(mean * rng.gamma(10, 0.1, shape)).ravel(),
            "promo": promo.ravel().astype(int),
            "price": (cut * rng.uniform(1, 10, (n_items, 1))).ravel(),
        }
    )
    truth = np.column_stack([np.exp(uplift), 0.9**elasticity])
    return frame, pd.DataFrame({"truth": truth.ravel(), "unlike": unlike.repeat(2)})


def scored(model, seed, design, n_items=N_ITEMS):
    """The table of effects, with whether each interval ``holds`` and the ``ratio`` of its ends."""
    frame, truth = catalogue(seed, *design, n_items)
    table = PanelForecaster(model).fit(frame).effects().join(truth)
    holds = table["truth"].between(table["lower"], table["upper"])
    return table.assign(holds=holds, ratio=table["upper"] / table["lower"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--catalogues", type=int, default=4)
    seeds = range(parser.parse_args().catalogues)
    warnings.simplefilter("ignore")
    rows = {}
    for name, model in MODELS.items():
        for title, design in DESIGNS.items():
            table = pd.concat([scored(model, seed, design) for seed in seeds])
            by_input = table.groupby("input")
            holds = by_input["holds"].mean()
            unlike = table.loc[table["unlike"], "holds"].mean()
            ratio = by_input["ratio"].median()
            rows[name, title] = {
                "Promotion": holds["promo"],
                "Price": holds["price"],
                "Unlike items": unlike,
                "Ratio, promotion": ratio["promo"],
                "Ratio, price": ratio["price"],
            }
    title = f"95% intervals that hold the truth, in {len(seeds)} catalogues of {N_ITEMS} items"
    print_rows(title, rows, ["Forecaster", "Catalogue"], ["{:.1%}"] * 3 + ["{:.2f}"] * 2)


if __name__ == "__main__":
    main()
