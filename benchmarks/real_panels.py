"""Accuracy, calibration and CPU time on the real panels, beside Chronos-2 and classical peers.

    python -m benchmarks.real_panels FOLDER [--cache DIR] [--chart FILE]

FOLDER has index.csv and a file for each panel. A peer that is not installed is read from peers.csv
there, if that exists. ``--earlier`` scores windows that end before the first test window, which is
where defaults are chosen.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import _peers
from benchmarks._ablation import ABLATION
from benchmarks._data import LEVELS, pit_share
from sk_rminar import AutoRMINARForecaster

ENTRIES = {"auto": lambda sp: AutoRMINARForecaster(sp=sp)} | ABLATION
CLASSICAL = ["ets", "seasonal-naive", "own-quantiles"]
DEMAND = ("retail", "spare_parts")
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


def error_sums(y, mean, deciles, floor):
    """Over the known test values. The deciles are scored as they come, and made whole."""

    def pinball(quantiles):
        gap = y[..., None] - quantiles
        return 2 * np.nansum(np.maximum(LEVELS * gap, (LEVELS - 1) * gap)) / len(LEVELS)

    return {
        "raw": pinball(deciles),
        "whole": pinball(np.maximum(deciles.round(), floor)),
        "squares": np.nansum((y - np.maximum(mean, floor)) ** 2),
        "size": np.nansum(np.abs(y)),
    }


def our_window(model, train, test, floor):
    steps = np.arange(1, len(test) + 1)
    y = test.to_numpy()
    started = time.process_time()
    deciles = model.fit(train).predict_quantiles(steps, alpha=list(LEVELS)).to_numpy()
    sums = {"seconds": time.process_time() - started}
    sums |= error_sums(y, model.predict(steps).to_numpy(), deciles.reshape(*y.shape, -1), floor)
    complete = ~np.isnan(y).any(axis=0)
    reorder_point = model.predict_total(steps).ppf(0.95).to_numpy()[0]
    sums |= {"held": (y.sum(axis=0) <= reorder_point)[complete].sum(), "totals": complete.sum()}
    law = model.predict_proba(steps)
    known = ~np.isnan(y)
    below, up_to = (law.cdf(test.fillna(0) - drop).to_numpy()[known] for drop in (1, 0))
    under = np.clip((0.99 - below) / np.maximum(up_to - below, 1e-300), 0, 1)
    central = pit_share(below, up_to, 0.8) * len(below) if len(below) else 0
    return sums | {"central": central, "under": under.sum(), "values": len(below)}


def peer_window(forecast, name, sp, train, test, floor):
    found, seconds = forecast(name, train, sp, len(test))
    return {"seconds": seconds} | error_sums(test.to_numpy(), found[..., 0], found[..., 1:], floor)


def score_panel(name, panel, pairs, forecast):
    floor = -np.inf if panel.domain == "signed" else 0
    if name in ENTRIES:
        found = [our_window(ENTRIES[name](panel.sp), *pair, floor) for pair in pairs]
    else:
        found = [peer_window(forecast, name, panel.sp, *pair, floor) for pair in pairs]
    sums = pd.DataFrame(found).sum()
    return sums.to_dict() | {"loss": min(sums["raw"], sums["whole"]) / sums["size"]}


def score(name, args, index):
    """A row of sums for each panel."""
    if name not in ENTRIES:
        try:
            _peers.load(name)
        except (ImportError, OSError) as error:
            recorded = args.folder / "peers.csv"
            if args.earlier or not recorded.exists():
                raise SystemExit(f"{name} cannot run ({error}). Leave it out of --peers.") from None
            print(f"{name} cannot run ({error}), so its losses are those in {recorded.name}.")
            return pd.read_csv(recorded, index_col="name").loc[index.index, name].to_frame("loss")
    forecast = _peers.cached_forecast(args.cache)
    rows = {}
    for panel in index.itertuples():
        pairs = windows(args.folder, panel, args.earlier)
        rows[panel.Index] = score_panel(name, panel, pairs, forecast)
        print(f"{name} on {panel.Index}: {rows[panel.Index]['loss']:.5f}", flush=True)
    return pd.DataFrame(rows).T


def geometric_mean(values):
    return np.exp(np.log(values).mean())


def panel_table(own, peers):
    table = own[["loss", "seconds"]].copy()
    if "chronos-2" in peers:
        table["over Chronos-2"] = own["loss"] / peers["chronos-2"]["loss"]
    if classical := [peers[name]["loss"] for name in CLASSICAL if name in peers]:
        table["over classical"] = own["loss"] / pd.concat(classical, axis=1).min(axis=1)
    if squares := [peer["squares"] for peer in peers.values() if "squares" in peer]:
        table["squared error"] = own["squares"] / pd.concat(squares, axis=1).min(axis=1)
    table["central 80%"], table["below 0.99"] = (
        own[k] / own["values"] for k in ("central", "under")
    )
    return table.assign(**{"totals held": own["held"] / own["totals"]})


def report(name, own, peers, index):
    table = panel_table(own, peers)
    demand = own[index["domain"].isin(DEMAND)]
    ratios = table.filter(like="over")
    central = table["central 80%"].between(0.77, 0.83)
    tail = table["below 0.99"].between(0.98, 0.995)
    print(f"\n{name}\n{table.round(4).to_string()}\n\nGeometric means")
    print(geometric_mean(table.filter(regex="over|error")).round(4).to_string())
    print(f"Medians\n{ratios.median().round(4).to_string()}\nWon\n{(ratios < 1).sum().to_string()}")
    print(f"In range: central {central.sum()}, tail {tail.sum()}, both {(central & tail).sum()}")
    if len(demand):
        print(f"Totals of demand held: {demand['held'].sum() / demand['totals'].sum():.3f}")


def overview(results):
    """Each forecaster's loss, relative to Chronos-2's or else to the first one's, and its time."""
    base = results.get("chronos-2", next(iter(results.values())))["loss"]
    rows = {
        name: (geometric_mean(own["loss"] / base), np.sum(own.get("seconds", np.nan)))
        for name, own in results.items()
    }
    return pd.DataFrame(rows, ["relative loss", "CPU seconds"]).T


def draw(table, path):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for name, (loss, seconds) in table.dropna().iterrows():
        ax.scatter(seconds, loss, color="tab:blue" if name in ENTRIES else "tab:gray")
        ax.annotate(name, (seconds, loss), (0, 6), textcoords="offset points", ha="center")
    ax.axhline(1, color="tab:gray", linewidth=0.5)
    ax.margins(0.12)
    ax.set(xscale="log", xlabel="CPU seconds for all the panels")
    ax.set(ylabel="Quantile loss over Chronos-2's (lower is better)")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--entries", nargs="*", choices=ENTRIES, default=list(ENTRIES))
    parser.add_argument("--peers", nargs="*", choices=_peers.PEERS, default=list(_peers.PEERS))
    parser.add_argument("--panels", nargs="+")
    parser.add_argument("--earlier", action="store_true")
    parser.add_argument("--cache", type=Path, help="keeps the peers' forecasts and times")
    parser.add_argument("--chart", type=Path)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    index = pd.read_csv(args.folder / "index.csv", index_col="name")
    index = index.loc[args.panels or index.index]
    with threadpool_limits(1):
        ours = {name: score(name, args, index) for name in args.entries}
        peers = {name: score(name, args, index) for name in args.peers}
    for name, own in ours.items():
        report(name, own, peers, index)
    table = overview(ours | peers)
    print(f"\n{table.round(3).to_string()}")
    if args.chart:
        draw(table.filter(["auto", "direct", "recursive", *peers], axis=0), args.chart)


if __name__ == "__main__":
    main()
