"""Accuracy, calibration and CPU time on the twenty panels, beside the peers' recorded losses.

    python -m benchmarks.twenty_panels FOLDER [--entries auto direct recursive] [--panels NAME ...]

FOLDER has index.csv, peers.csv and a file for each panel. ``--earlier`` scores windows that end
before the first test window, which is where defaults are chosen; the peers have no losses there.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._data import LEVELS, pit_share
from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster

ENTRIES = {
    "auto": lambda sp: AutoRMINARForecaster(sp=sp),
    "direct": lambda sp: DirectRMINARForecaster(sp=sp),
    "recursive": lambda sp: AutoRMINARForecaster(sp=sp, combine=False),
}
CLASSICAL = ["ets", "seasonal-naive", "own-quantiles"]
LEAST_TRAINING_VALUES = 3
EARLIER_WINDOWS = 2


def windows(folder, panel, earlier):
    """Pairs of training and test rows, latest first."""
    wide = pd.read_csv(folder / f"{panel.Index}.csv.gz", index_col=0, parse_dates=True)
    wide = wide.asfreq(panel.freq).astype(float)
    ends = len(wide) - panel.horizon - panel.step * np.arange(panel.windows)
    if earlier:
        ends = ends[-1] - panel.horizon - panel.step * np.arange(EARLIER_WINDOWS)
    for end in ends[ends >= 2 * LEAST_TRAINING_VALUES]:
        present = wide.columns[wide.iloc[:end].count() >= LEAST_TRAINING_VALUES]
        yield wide[present].iloc[:end], wide[present].iloc[end : end + panel.horizon]


def score_window(model, train, test):
    """Sums over the known test values, and the distribution function just below and at each."""
    steps, y = np.arange(1, len(test) + 1), test.to_numpy()
    started = time.process_time()
    deciles = model.fit(train).predict_quantiles(steps, alpha=list(LEVELS))
    sums = {"seconds": time.process_time() - started, "size": np.nansum(np.abs(y))}
    gap = y[..., None] - deciles.to_numpy().reshape(*y.shape, -1)
    sums["loss"] = 2 * np.nansum(np.maximum(LEVELS * gap, (LEVELS - 1) * gap)) / len(LEVELS)
    complete = ~np.isnan(y).any(axis=0)
    reorder_point = model.predict_total(steps).ppf(0.95).to_numpy()[0]
    sums["totals held"] = (y.sum(axis=0) <= reorder_point)[complete].sum()
    sums["totals"] = complete.sum()
    sums["direct weight"] = np.mean(model.weights_["direct"]) if hasattr(model, "weights_") else 1
    law, known = model.predict_proba(steps), ~np.isnan(y)
    return sums, [law.cdf(test.fillna(0) - drop).to_numpy()[known] for drop in (1, 0)]


def score_panel(folder, panel, entry, earlier):
    model = ENTRIES[entry](panel.sp)
    found = [score_window(model, *pair) for pair in windows(folder, panel, earlier)]
    total = pd.DataFrame([sums for sums, _ in found]).sum()
    below, up_to = np.concatenate([ends for _, ends in found], axis=1)
    under = np.clip((0.99 - below) / np.maximum(up_to - below, 1e-300), 0, 1)
    return {
        "loss": total["loss"] / total["size"],
        "seconds": total["seconds"],
        "PIT in 80%": pit_share(below, up_to, 0.8),
        "PIT below 0.99": under.mean(),
        "totals held": total["totals held"] / max(total["totals"], 1),
        "direct weight": total["direct weight"] / len(found),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--entries", nargs="+", choices=ENTRIES, default=["auto"])
    parser.add_argument("--panels", nargs="+")
    parser.add_argument("--earlier", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    index = pd.read_csv(args.folder / "index.csv", index_col="name")
    index = index.loc[args.panels or index.index]
    peers = pd.read_csv(args.folder / "peers.csv", index_col="name").loc[index.index]
    for entry in args.entries:
        rows = [
            score_panel(args.folder, panel, entry, args.earlier) for panel in index.itertuples()
        ]
        table = pd.DataFrame(rows, index.index)
        if not args.earlier:
            table["over Chronos-2"] = table["loss"] / peers["chronos-2"]
            table["over best classical"] = table["loss"] / peers[CLASSICAL].min(axis=1)
        means = np.exp(np.log(table.filter(regex="loss|over")).mean())
        print(
            f"\n{entry}\n{table.round(4).to_string()}\ngeometric means\n{means.round(4).to_string()}"
        )
        print(f"CPU seconds {table['seconds'].sum():.0f}", flush=True)


if __name__ == "__main__":
    main()
