"""Accuracy on eight real panels with prices, promotions, weather and holidays.

    python -m benchmarks.known_inputs FOLDER [--peers NAME ...] [--cache DIR] [--panels NAME ...]

FOLDER has index.csv, and NAME.csv.gz and NAME.X.csv.gz for each panel. The losses of a peer that is
left out of ``--peers`` are read from peers.csv there, if that has them. ``--earlier`` scores as many
windows before the test windows.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import _peers
from benchmarks._data import LEVELS, pit_share
from benchmarks._tables import print_table, with_summary
from benchmarks.real_panels import (
    CHRONOS,
    error_sums,
    panel_sums,
    peer_window,
    print_overview,
    windows,
)
from sk_rminar import AutoRMINARForecaster

KEYS = ["unique_id", "ds"]
# Inputs that are above zero on a holiday, or in a week when the item is advertised.
SPECIAL = ["holiday", "is_holiday", "national_holiday", "feature"]
OURS = "With inputs"
PLAIN = "Without inputs"
PEERS = {CHRONOS: "Chronos-2", "lightgbm": "LightGBM"}


def read_inputs(folder, name):
    frame = pd.read_csv(folder / f"{name}.X.csv.gz", dtype={"unique_id": str}, parse_dates=["ds"])
    return frame.set_index(KEYS).astype(float)


def as_long(wide):
    return wide.rename_axis(index="ds", columns="unique_id").unstack().to_frame("y")


def our_window(train, test, inputs, sp, use_inputs):
    """The loss, the time to fit and give deciles, and the coverage of special and of other days."""
    y = as_long(train)
    outcome = as_long(test)
    past = inputs.loc[y.index] if use_inputs else None
    future = inputs.loc[outcome.index] if use_inputs else None
    steps = np.arange(1, len(test) + 1)
    started = time.process_time()
    model = AutoRMINARForecaster(sp=sp).fit(y, past)
    deciles = model.predict_quantiles(steps, future, list(LEVELS))
    sums = {"seconds": time.process_time() - started}

    deciles = deciles.loc[outcome.index].to_numpy().reshape(test.shape[1], len(test), -1)
    sums |= error_sums(test.to_numpy(), deciles.swapaxes(0, 1), floor=0)

    law = model.predict_proba(steps, future)
    outcome = outcome.loc[law.index]
    below, up_to = (law.cdf(outcome.fillna(0) - drop).to_numpy()[:, 0] for drop in (1, 0))
    is_known = outcome["y"].notna().to_numpy()
    is_special = (inputs.loc[law.index].filter(SPECIAL) > 0).any(axis=1).to_numpy()
    for kind, rows in {"special": is_known & is_special, "other": is_known & ~is_special}.items():
        sums[kind] = rows.sum()
        sums[f"{kind} held"] = rows.any() and rows.sum() * pit_share(below[rows], up_to[rows], 0.8)
    return sums


def score(name, args, index):
    """A row of sums for each panel."""
    forecast = _peers.cached_forecast(args.cache)
    rows = {}
    for panel in index.itertuples():
        inputs = read_inputs(args.folder, panel.Index)
        pairs = windows(args.folder, panel, args.earlier, panel.windows)
        if name in PEERS:
            found = [peer_window(forecast, name, panel.sp, *pair, 0, inputs) for pair in pairs]
        else:
            found = [our_window(*pair, inputs, panel.sp, name == OURS) for pair in pairs]
        rows[panel.Index] = panel_sums(found, f"{name} on {panel.Index}")
    return pd.DataFrame(rows).T


def print_panels(results, base):
    losses = pd.DataFrame({name: own["loss"] for name, own in results.items()})
    table = losses.drop(columns=base).div(losses[base], axis=0)
    table.insert(0, f"{base}: loss", losses[base].map("{:#.4g}".format))
    if "seconds" in results[base]:
        table["CPU time with inputs"] = results[OURS]["seconds"] / results[base]["seconds"]
    print_table(f"By panel, over {base}'s", table, "Panel")


def print_gains(ours, plain):
    """What the inputs do to the loss, and to the coverage of special and of other values."""
    table = with_summary((ours["loss"] / plain["loss"]).to_frame("Loss, over that without"))
    table["Special values"] = ours["special"]
    table["Held, with inputs"] = ours["special held"] / ours["special"]
    table["Held, without"] = plain["special held"] / plain["special"]
    table["Other values held, with inputs"] = ours["other held"] / ours["other"]
    print_table("What the inputs add", table, "Panel", ["{:.0f}"] * 2 + ["{:.0%}"] * 3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    _peers.add_options(parser, list(PEERS))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    index = pd.read_csv(args.folder / "index.csv", index_col="name")
    index = index.loc[args.panels or index.index]
    scored = partial(score, args=args, index=index)
    with threadpool_limits(1):
        peers = _peers.run_or_read(list(PEERS), args, index.index, scored)
        results = {name: scored(name) for name in (OURS, PLAIN)}
    results |= {PEERS[name]: own for name, own in peers.items()}
    if CHRONOS in peers:
        print_overview(results, PEERS[CHRONOS])
        print_panels(results, PEERS[CHRONOS])
    elif peers:
        print_overview(results, PEERS["lightgbm"])
    print_gains(results[OURS], results[PLAIN])


if __name__ == "__main__":
    main()
