"""Accuracy, calibration and CPU time on the real panels, beside Chronos-2 and classical peers.

    python -m benchmarks.real_panels FOLDER [--peers NAME ...] [--cache DIR] [--panels NAME ...]

FOLDER has index.csv and a file for each panel. The losses of a peer that is left out of ``--peers``
are read from peers.csv there, if that exists. ``--earlier`` scores windows that end before the first
test window, which is where defaults are chosen.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import _peers
from benchmarks._ablation import ABLATION
from benchmarks._data import LEVELS, pit_share
from benchmarks._tables import SIGNIFICANT, print_table, progress, summarise_ratios
from sk_rminar import AutoRMINARForecaster

ENTRIES = {"auto": lambda sp: AutoRMINARForecaster(sp=sp)} | ABLATION
CLASSICAL = ["ets", "seasonal-naive", "own-quantiles"]
CHRONOS = "chronos-2"
LABELS = {
    "auto": "Automatic",
    "direct": "Direct",
    CHRONOS: "Chronos-2",
    "ets": "AutoETS, or MSTL for long seasons",
    "seasonal-naive": "Seasonal naive",
    "own-quantiles": "The series' own quantiles",
}
LEAST_TRAINING_VALUES = 3
EARLIER_WINDOWS = 2


def windows(folder, panel, earlier, n_earlier=EARLIER_WINDOWS):
    """Pairs of training and test rows, latest first."""
    wide = pd.read_csv(folder / f"{panel.Index}.csv.gz", index_col=0, parse_dates=True)
    wide = wide.asfreq(panel.freq).astype(float)
    ends = len(wide) - panel.horizon - panel.step * np.arange(panel.windows)
    if earlier:
        ends = ends[-1] - panel.horizon - panel.step * np.arange(n_earlier)
    for end in ends[ends >= 2 * LEAST_TRAINING_VALUES]:
        present = wide.columns[wide.iloc[:end].count() >= LEAST_TRAINING_VALUES]
        yield wide[present].iloc[:end], wide[present].iloc[end : end + panel.horizon]


def error_sums(y, deciles, floor):
    """Over the known test values. The deciles are scored as they come, and made whole."""

    def pinball(quantiles):
        gap = y[..., None] - quantiles
        return 2 * np.nansum(np.maximum(LEVELS * gap, (LEVELS - 1) * gap)) / len(LEVELS)

    return {
        "raw": pinball(deciles),
        "whole": pinball(np.maximum(deciles.round(), floor)),
        "size": np.nansum(np.abs(y)),
    }


def panel_sums(found, label):
    """Add up the sums of a panel's windows, and give it the better of its two losses."""
    sums = pd.DataFrame(found, dtype=float).sum()
    sums["loss"] = min(sums["raw"], sums["whole"]) / sums["size"]
    progress(f"{label}: {sums['loss']:.5f} in {sums['seconds']:.1f} s")
    return sums


def our_window(model, train, test, floor):
    steps = np.arange(1, len(test) + 1)
    y = test.to_numpy()
    started = time.process_time()
    deciles = model.fit(train).predict_quantiles(steps, alpha=list(LEVELS)).to_numpy()
    sums = {"seconds": time.process_time() - started}
    sums |= error_sums(y, deciles.reshape(*y.shape, -1), floor)
    sums["squares"] = np.nansum((y - model.predict(steps).to_numpy()) ** 2)
    complete = ~np.isnan(y).any(axis=0)
    reorder_point = model.predict_total(steps).ppf(0.95).to_numpy()[0]
    sums |= {"held": (y.sum(axis=0) <= reorder_point)[complete].sum(), "totals": complete.sum()}
    law = model.predict_proba(steps)
    known = ~np.isnan(y)
    below, up_to = (law.cdf(test.fillna(0) - drop).to_numpy()[known] for drop in (1, 0))
    under = np.clip((0.99 - below) / np.maximum(up_to - below, 1e-300), 0, 1)
    central = pit_share(below, up_to, 0.8) * len(below) if len(below) else 0
    return sums | {"central": central, "under": under.sum(), "values": len(below)}


def peer_window(forecast, name, sp, train, test, floor, *inputs):
    found, seconds = forecast(name, train, sp, len(test), *inputs)
    squares = np.nansum((test.to_numpy() - np.maximum(found[..., 0], floor)) ** 2)
    return {"seconds": seconds, "squares": squares} | error_sums(
        test.to_numpy(), found[..., 1:], floor
    )


def score(name, args, index):
    """A row of sums for each panel."""
    forecast = _peers.cached_forecast(args.cache)
    rows = {}
    for panel in index.itertuples():
        floor = -np.inf if panel.domain == "signed" else 0
        pairs = windows(args.folder, panel, args.earlier)
        if name in ENTRIES:
            found = [our_window(ENTRIES[name](panel.sp), *pair, floor) for pair in pairs]
        else:
            found = [peer_window(forecast, name, panel.sp, *pair, floor) for pair in pairs]
        rows[panel.Index] = panel_sums(found, f"{name} on {panel.Index}")
    return pd.DataFrame(rows).T


def print_overview(results, base):
    """By the label of each forecaster: its loss and its CPU time, over those of ``base``."""
    losses = pd.DataFrame({name: own["loss"] for name, own in results.items()})
    table = summarise_ratios(losses.drop(columns=base).div(losses[base], axis=0))
    seconds = {name: own["seconds"].sum() for name, own in results.items() if "seconds" in own}
    table["CPU seconds"] = pd.Series(seconds, dtype=float)
    if base in seconds:
        table[f"CPU time over {base}'s"] = table["CPU seconds"] / seconds[base]
    print_table(f"Loss over {base}'s, on {len(losses)} panels", table, "Forecaster", SIGNIFICANT)
    if recorded := [name for name in results if name not in seconds]:
        print(f"These losses are from `peers.csv`: {'; '.join(recorded)}.\n")


def print_panels(ours, peers):
    """The first entry in full, and of the others the loss over Chronos-2's."""
    (first, own), *others = ours.items()
    table = pd.DataFrame({"Loss": own["loss"].map("{:.4g}".format)})
    if CHRONOS in peers:
        chronos = peers[CHRONOS]
        table["Over Chronos-2"] = own["loss"] / chronos["loss"]
        for name, other in others:
            table[f"{LABELS.get(name, name)}, over Chronos-2"] = other["loss"] / chronos["loss"]
        if "seconds" in chronos:
            table["CPU time over Chronos-2's"] = own["seconds"] / chronos["seconds"]
    if classical := [peers[name]["loss"] for name in CLASSICAL if name in peers]:
        table["Over the best classical"] = own["loss"] / pd.concat(classical, axis=1).min(axis=1)
    formats = ["{:.2f}"] * table.shape[1] + ["{:.1%}"] * 3
    table["Central 80%"] = own["central"] / own["values"]
    table["Below 0.99"] = own["under"] / own["values"]
    table["Totals held"] = own["held"] / own["totals"]
    print_table(f"By panel: {LABELS.get(first, first).lower()}", table, "Panel", formats)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    _peers.add_options(parser, [CHRONOS, *CLASSICAL])
    parser.add_argument("--entries", nargs="+", choices=ENTRIES, default=["auto", "direct"])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    index = pd.read_csv(args.folder / "index.csv", index_col="name")
    index = index.loc[args.panels or index.index]
    scored = partial(score, args=args, index=index)
    with threadpool_limits(1):
        peers = _peers.run_or_read([CHRONOS, *CLASSICAL], args, index.index, scored)
        ours = {name: scored(name) for name in args.entries}
    results = {LABELS.get(name, name): own for name, own in (ours | peers).items()}
    if len(results) > 1:
        print_overview(results, LABELS[CHRONOS] if CHRONOS in peers else next(iter(results)))
    if squares := [own["squares"] for own in peers.values() if "squares" in own]:
        best = pd.concat(squares, axis=1).min(axis=1)
        ratios = pd.DataFrame(
            {LABELS.get(name, name): own["squares"] / best for name, own in ours.items()}
        )
        title = "Squared error of the mean, over that of the best peer that was run"
        print_table(title, summarise_ratios(ratios), "Forecaster")
    print_panels(ours, peers)


if __name__ == "__main__":
    main()
