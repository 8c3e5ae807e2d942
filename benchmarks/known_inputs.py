"""Accuracy on eight real panels with prices, promotions, weather and holidays.

    python -m benchmarks.known_inputs FOLDER [--earlier] [--only NAME ...] [--no-lightgbm]

FOLDER has index.csv, and NAME.csv.gz and NAME.X.csv.gz for each panel. Chronos-2's losses are read
from peers.csv there, if that exists. ``--earlier`` scores as many windows before the test windows,
for which there are no such losses.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks._data import LEVELS, pit_share
from benchmarks.real_panels import error_sums, geometric_mean, windows
from sk_rminar import AutoRMINARForecaster

KEYS = ["unique_id", "ds"]
# Inputs that are above zero on a holiday, or in a week when the item is advertised.
SPECIAL = ["holiday", "is_holiday", "national_holiday", "feature"]
OURS = "With inputs"
PLAIN = "Without"


def read_inputs(folder, name):
    frame = pd.read_csv(folder / f"{name}.X.csv.gz", dtype={"unique_id": str}, parse_dates=["ds"])
    return frame.set_index(KEYS).astype(float)


def as_long(wide):
    return wide.rename_axis(index="ds", columns="unique_id").unstack().to_frame("y")


def loss_sums(test, deciles):
    return error_sums(test.to_numpy(), deciles[..., len(LEVELS) // 2], deciles, floor=0)


def our_window(train, test, inputs, sp, use_inputs):
    """The loss, the time of the fit, and the coverage of special and of other days."""
    y = as_long(train)
    outcome = as_long(test)
    past = inputs.loc[y.index] if use_inputs else None
    future = inputs.loc[outcome.index] if use_inputs else None
    steps = np.arange(1, len(test) + 1)
    started = time.process_time()
    model = AutoRMINARForecaster(sp=sp).fit(y, past)
    sums = {"seconds": time.process_time() - started}

    deciles = model.predict_quantiles(steps, future, list(LEVELS)).loc[outcome.index].to_numpy()
    sums |= loss_sums(test, deciles.reshape(test.shape[1], len(test), -1).swapaxes(0, 1))

    law = model.predict_proba(steps, future)
    outcome = outcome.loc[law.index]
    below, up_to = (law.cdf(outcome.fillna(0) - drop).to_numpy()[:, 0] for drop in (1, 0))
    is_known = outcome["y"].notna().to_numpy()
    is_special = (inputs.loc[law.index].filter(SPECIAL) > 0).any(axis=1).to_numpy()
    for kind, rows in {"special": is_known & is_special, "other": is_known & ~is_special}.items():
        sums[kind] = rows.sum()
        sums[f"{kind} held"] = rows.any() and rows.sum() * pit_share(below[rows], up_to[rows], 0.8)
    return sums


def lightgbm_window(train, test, inputs, sp):
    from benchmarks._lightgbm import forecast_deciles

    started = time.process_time()
    deciles = forecast_deciles(train, inputs, sp, len(test))
    return {"seconds": time.process_time() - started} | loss_sums(test, deciles)


ENTRIES = {
    OURS: lambda *window: our_window(*window, use_inputs=True),
    PLAIN: lambda *window: our_window(*window, use_inputs=False),
    "LightGBM": lightgbm_window,
}


def score(name, index, folder, earlier):
    """A row of sums for each panel."""
    rows = {}
    for panel in index.itertuples():
        inputs = read_inputs(folder, panel.Index)
        pairs = windows(folder, panel, earlier, panel.windows)
        found = [ENTRIES[name](train, test, inputs, panel.sp) for train, test in pairs]
        sums = pd.DataFrame(found, dtype=float).sum()
        sums["loss"] = min(sums["raw"], sums["whole"]) / sums["size"]
        rows[panel.Index] = sums
        progress = f"{name} on {panel.Index}: {sums['loss']:.5f} in {sums['seconds']:.1f} s"
        print(progress, file=sys.stderr, flush=True)
    return pd.DataFrame(rows).T


def formatted(values, pattern):
    return values.map(pattern.format, na_action="ignore")


def print_table(title, table):
    """As Markdown. The cells are text."""
    rows = [["Panel", *table.columns], *table.fillna("").itertuples()]
    header, *body = [f"| {' | '.join(row)} |" for row in rows]
    print(title, "", header, "|---" * len(rows[0]) + "|", *body, "", sep="\n")


def print_losses(losses, base):
    ratios = losses.drop(columns=base).div(losses[base], axis=0)
    table = formatted(ratios, "{:.2f}")
    table.loc["Geometric mean"] = formatted(geometric_mean(ratios), "{:.3f}")
    table.loc["Median"] = formatted(ratios.median(), "{:.3f}")
    table.loc["Panels won"] = formatted((ratios < 1).sum(), f"{{}} of {len(ratios)}")
    table.insert(0, f"{base}: loss", formatted(losses[base], "{:#.4g}"))
    print_table(f"Loss over that of the first column, {base}", table)


def print_gains(ours, plain):
    ratios = ours[["loss", "seconds"]] / plain[["loss", "seconds"]]
    ratios.loc["Geometric mean"] = geometric_mean(ratios)
    columns = {
        "Loss": formatted(ratios["loss"], "{:.3f}"),
        "CPU time of a fit": formatted(ratios["seconds"], "{:.1f}"),
    }
    print_table("With inputs, over without", pd.DataFrame(columns))


def print_coverage(ours, plain):
    columns = {
        "Special values": formatted(ours["special"], "{:.0f}"),
        "Held, with inputs": formatted(ours["special held"] / ours["special"], "{:.0%}"),
        "Held, without": formatted(plain["special held"] / plain["special"], "{:.0%}"),
        "Other values held, with inputs": formatted(ours["other held"] / ours["other"], "{:.0%}"),
    }
    print_table("The central 80%, on holidays and advertised weeks", pd.DataFrame(columns))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--earlier", action="store_true")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these panels")
    parser.add_argument("--no-lightgbm", action="store_true", help="which takes most of the time")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    index = pd.read_csv(args.folder / "index.csv", index_col="name")
    index = index.loc[args.only or index.index]
    names = [OURS, PLAIN] if args.no_lightgbm else list(ENTRIES)
    with threadpool_limits(1):
        results = {name: score(name, index, args.folder, args.earlier) for name in names}

    losses = pd.DataFrame({name: sums["loss"] for name, sums in results.items()})
    recorded = args.folder / "peers.csv"
    if recorded.exists() and not args.earlier:
        losses["Chronos-2"] = pd.read_csv(recorded, index_col="name")["chronos-2"]
    print_losses(losses, "Chronos-2" if "Chronos-2" in losses else PLAIN)
    print_gains(results[OURS], results[PLAIN])
    print_coverage(results[OURS], results[PLAIN])


if __name__ == "__main__":
    main()
