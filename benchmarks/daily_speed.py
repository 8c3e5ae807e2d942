"""Daily sales from a long frame to a forecast frame, beside statsforecast and mlforecast.

python -m benchmarks.daily_speed FOLDER [--only naive auto inputs full threads growth] [--scale 0.01]

FOLDER has the folders ``panels``, of ``real_panels``, and ``regressors``, of ``known_inputs``. Their
M5 items are repeated to size, each copy turned by some weeks, since simulated and real series stress different code.
"""

import argparse
import resource
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks._data import LEVELS, weighted_quantile_loss
from benchmarks._tables import SIGNIFICANT, print_races, print_rows
from benchmarks._timing import add_options, race, scaled
from benchmarks.panel_speed import HORIZON, as_long, catalogue, ours, peak_memory, peer
from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster, panel

LENGTH = 1_941
RETAIL_LENGTH = 371
FEW = 6_000
ALL = 30_490
TURNS = 50  # weeks, at most, by which a copy with inputs is turned
N_PATHS = 200  # for the totals
COVERAGES = [20, 40, 60, 80]
INPUTS = {"price": np.float32, "snap": np.int8, "event": np.int8}


def sales(folder, n, length=LENGTH, name="m5_tiny"):
    items = pd.read_csv(folder / "panels" / f"{name}.csv.gz", index_col=0)
    items = [
        np.resize(own[: len(own) // 7 * 7], length) for own in (items[c].dropna() for c in items)
    ]
    turned = (np.roll(items[i % len(items)], 7 * (i // len(items))) for i in range(n))
    return as_long(np.fromiter(turned, (np.float32, length), n))


def sales_with_inputs(folder, n):
    """``(history, plan)``: items with their prices and events, each copy turned by some weeks."""
    wide = pd.read_csv(folder / "regressors" / "m5_prices.csv.gz", index_col=0)
    inputs = pd.read_csv(
        folder / "regressors" / "m5_prices.X.csv.gz", index_col=["unique_id", "ds"]
    )
    items = [inputs.loc[name].assign(y=wide[name]).dropna() for name in wide]
    items = [own[: len(own) // 7 * 7] for own in items]
    steps = np.arange(-LENGTH - HORIZON, 0)  # so that the horizon follows on from real days

    def column(name, part):
        own = [item[name].to_numpy() for item in items]
        turned = (
            own[i % len(own)].take(part - 7 * (i // len(own) % TURNS), mode="wrap")
            for i in range(n)
        )
        return np.fromiter(turned, (INPUTS.get(name, np.int16), len(part)), n)

    history, plan = (
        as_long(column("y", part)).assign(**{c: column(c, part).ravel() for c in INPUTS})
        for part in (steps[:LENGTH], steps[LENGTH:])
    )
    return history, plan.assign(ds=plan["ds"] + pd.Timedelta(days=LENGTH))


def both_kinds(folder, n):
    yield f"{n:,} simulated series", catalogue(n, LENGTH)
    yield f"{n:,} real series", sales(folder, n)


def naive(folder, scale):
    from statsforecast.models import Naive

    races = []
    for n in (FEW, ALL):
        for name, frame in both_kinds(folder, scaled(n, scale)):
            seconds = race(ours=partial(ours, frame), naive=partial(peer, Naive(), frame))
            races.append((f"Means, {name}", seconds["ours"], "`Naive`", seconds["naive"]))
    for name, frame in both_kinds(folder, scaled(FEW, scale)):
        theirs = partial(peer, Naive(), frame, level=COVERAGES)
        seconds = race(2, False, ours=partial(ours, frame, quantiles=LEVELS), naive=theirs)
        races.append((f"Nine quantiles, {name}", seconds["ours"], "`Naive`", seconds["naive"]))
    print_races("`RMINARForecaster(3)`, beside statsforecast", races)


def automatic(frame, **options):
    return panel.forecast(AutoRMINARForecaster(**options), frame, HORIZON, quantiles=LEVELS)


def boosted(frame, plan=None):
    """One model with the usual lags, and conformal intervals, which mlforecast gives from two more fits."""
    from lightgbm import LGBMRegressor
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean
    from mlforecast.utils import PredictionIntervals

    model = MLForecast(
        [LGBMRegressor(n_jobs=1, verbose=-1)],
        "D",
        lags=[1, 7, 14, 28],
        lag_transforms={1: [RollingMean(7), RollingMean(28)]},
        date_features=["dayofweek"],
    )
    model.fit(frame, static_features=[], prediction_intervals=PredictionIntervals(2, HORIZON))
    return model.predict(HORIZON, level=COVERAGES, X_df=plan)


def auto(folder, scale):
    from statsforecast.models import AutoETS

    n = scaled(1_000, scale)
    few = scaled(30, scale)
    frames = {
        "M5 items": sales(folder, n),
        "online_retail items": sales(folder, n, RETAIL_LENGTH, "online_retail"),
        "simulated RMINAR series": catalogue(n, LENGTH),
    }
    races = []
    for name, frame in frames.items():
        ets = partial(peer, AutoETS(7), frame[frame["unique_id"] < few], level=COVERAGES)
        trees = partial(boosted, frame)
        seconds = race(1, False, ours=partial(automatic, frame), ets=ets, trees=trees)
        work = f"{n:,} {name} of {len(frame) // n:,} days"
        races += [
            (work, seconds["ours"], f"`AutoETS`, timed on {few} series", seconds["ets"] * n / few),
            (work, seconds["ours"], "LightGBM through mlforecast", seconds["trees"]),
        ]
    print_races("The automatic forecaster, with nine quantiles", races)


def planned(history, plan):
    model = AutoRMINARForecaster()
    return panel.forecast(model, history, HORIZON, quantiles=LEVELS, X_future=plan)


def inputs(folder, scale):
    """The copies repeat each other's futures in their pasts, which can help a pooled model."""
    n = scaled(1_000, scale)
    history, plan = sales_with_inputs(folder, n)
    y = plan.pop("y").to_numpy()
    ends = [f"lo-{c}" for c in COVERAGES[::-1]], [f"hi-{c}" for c in COVERAGES]
    found = {}
    seconds = race(
        1,
        False,
        ours=lambda: found.update(ours=planned(history, plan).iloc[:, 3:]),
        trees=lambda: found.update(trees=boosted(history, plan).iloc[:, 2:]),
    )
    trees = found["trees"].rename(columns=lambda name: name.removeprefix("LGBMRegressor-"))
    found["trees"] = trees[[*ends[0], "LGBMRegressor", *ends[1]]].clip(0)
    rows = {
        label: {
            "Seconds": seconds[name],
            "Weighted quantile loss": weighted_quantile_loss(y, found[name].to_numpy()),
        }
        for name, label in {"ours": "Automatic", "trees": "LightGBM through mlforecast"}.items()
    }
    title = f"{n:,} real series with prices and events, and nine quantiles"
    print_rows(title, rows, "Forecaster", [SIGNIFICANT, "{:.4f}"])


def full(folder, scale):
    """Run it alone: the peak is that of the whole process."""
    n = scaled(ALL, scale)
    history, plan = sales_with_inputs(folder, n)
    started = time.perf_counter()
    planned(history, plan.drop(columns="y"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    row = {"Seconds": time.perf_counter() - started, "Peak GiB, with the input frame": peak}
    title = "The automatic forecaster, with nine quantiles"
    print_rows(title, {f"{n:,} real series with prices and events": row}, "Work", SIGNIFICANT)


def threads(folder, scale):
    n = scaled(FEW, scale)
    frame = sales(folder, n)
    races = []
    for name, run in {
        "`RMINARForecaster(3)`": lambda jobs: ours(frame, jobs, quantiles=LEVELS),
        "Automatic": lambda jobs: automatic(frame, n_jobs=jobs),
    }.items():
        seconds = race(1, False, one=partial(run, 1), two=partial(run, 2))
        races.append((name, seconds["two"], "One thread", seconds["one"]))
    print_races(f"Nine quantiles of {n:,} real series, on two threads", races)


def whole_job(kind, frame, plan, horizon, n_groups):
    """Fit a catalogue, forecast it, explain that, and total it by group and week."""
    model = panel.PanelForecaster(kind()).fit(frame)
    groups = pd.DataFrame({"unique_id": frame["unique_id"].unique()})
    groups["group"] = groups["unique_id"] % n_groups
    model.predict(horizon, LEVELS, X_future=plan)
    model.explain(horizon, X_future=plan)
    model.aggregate(groups, horizon, LEVELS, plan, n_paths=N_PATHS, freq="W")


def promoted(folder, n, length, horizon, n_regressors):
    """``(history, plan)``: real sales with flags, each of which adds half the mean on a day in ten."""
    rng = np.random.default_rng(0)
    frame = sales(folder, n, length + horizon)
    flags = pd.DataFrame(rng.random((len(frame), n_regressors)) < 0.1).add_prefix("flag")
    mean = frame.groupby("unique_id")["y"].transform("mean")
    frame = frame.assign(y=frame["y"] + rng.poisson(mean * flags.sum(axis=1) / 2)).join(flags)
    is_past = frame["ds"] < frame["ds"][length]
    return frame[is_past], frame[~is_past].drop(columns="y")


def growth(folder, scale):
    base = {
        "Series": scaled(200, scale),
        "Length": 300,
        "Horizon": 14,
        "Regressors": 2,
        "Groups": scaled(20, scale),
    }
    rows = {name: {} for name in base}
    for name, kind in {"Direct": DirectRMINARForecaster, "Automatic": AutoRMINARForecaster}.items():
        costs = []
        for sizes in [base, *(base | {key: 10 * size} for key, size in base.items())]:
            *shape, n_groups = sizes.values()
            run = partial(whole_job, kind, *promoted(folder, *shape), sizes["Horizon"], n_groups)
            costs.append([race(1, not costs, run=run)["run"], peak_memory(run)])
        for row, ratios in zip(rows.values(), np.divide(costs[1:], costs[0]), strict=True):
            row[f"{name}: time"], row[f"{name}: memory"] = ratios
    title = "Cost over that of {:,} series of {} days, {} days ahead, {} regressors and {} groups"
    print_rows(title.format(*base.values()), rows, "Ten times the", "{:.1f}")


def main():
    studies = {study.__name__: study for study in (naive, auto, inputs, full, threads, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    args = add_options(parser, studies).parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name in args.only:
            studies[name](args.folder, args.scale)


if __name__ == "__main__":
    main()
