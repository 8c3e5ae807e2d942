"""The targets of a catalogue: nightly cost, stock-outs, reorder points and totals.

    python -m benchmarks.catalogue FOLDER [--only nightly stockouts reorder totals weekly alerts]

FOLDER has index.csv and a file for each of the twenty panels. ``--earlier`` uses windows that end
before the first test window, which is where defaults are chosen.
"""

import argparse
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks._timing import add_options, scaled
from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster, RMINARForecaster, load, save
from sk_rminar.panel import PanelForecaster

MODELS = {
    "auto": lambda sp: AutoRMINARForecaster(sp=sp),
    "direct": lambda sp: DirectRMINARForecaster(sp=sp),
    "pooled": lambda sp: RMINARForecaster(
        q=1, drifting=True, variance="level", sp=sp, pooling="partial"
    ),
}
# By panel: the lead time, and the number of lead times that are tested.
LEAD_TIMES = {
    "m5_tiny": (7, 16),
    "online_retail": (7, 12),
    "jewelry": (4, 9),
    "carparts": (3, 8),
    "raf_spares": (3, 12),
}
DAILY = ["m5_tiny", "online_retail", "cran_downloads", "covid_nyc", "births_us"]
TOTALS = [
    "m5_tiny",
    "online_retail",
    "jewelry",
    "carparts",
    "raf_spares",
    "hospital",
    "pbs_scripts",
]
NOMINAL = np.array(
    [0.2, 0.5, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.96, 0.97, 0.98, 0.99, 0.999, 0.99999]
)
WEEK = np.array([0.8, 0.8, 0.9, 0.9, 1.1, 1.4, 1.1])
GROUP_SIZE = 20
LONGEST_FIT = 730  # of the peers


def long_frame(days, **columns):
    """From arrays by item and day."""
    n = len(columns["y"])
    keys = {"unique_id": np.repeat(np.arange(n), len(days)), "ds": np.tile(days, n)}
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})


def simulated(n_items, n_days, rng, dispersion=0.1):
    """``(days, mean, demand)``."""
    days = pd.date_range("2022-01-03", periods=n_days)
    mean = rng.lognormal(1.5, 0.8, (n_items, 1)) * WEEK[days.dayofweek]
    return days, mean, rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, mean.shape))


def nightly(options):
    n_items = scaled(10_000, options.scale)
    n_days = 730
    days, _, demand = simulated(n_items, n_days + 1, np.random.default_rng(0))
    frame = long_frame(days, y=demand)
    past = frame[frame["ds"] < days[-1]]
    tonight = frame[frame["ds"] == days[-1]]
    tonight = pd.concat([tonight, tonight[:10].assign(unique_id=-1 - np.arange(10))])
    seconds = {}

    def timed(name, work):
        started = time.process_time()
        found = work()
        seconds[name] = time.process_time() - started
        return found

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.zip")
        save(timed("fit", lambda: PanelForecaster(MODELS[options.model](7)).fit(past)), path)
        model = timed("load", lambda: load(path))
        timed("update", lambda: model.update(tonight))
        timed("means", lambda: model.predict(28))
        timed("save", lambda: save(model, path))
        timed("with quantiles", lambda: model.predict(28, quantiles=[0.5, 0.9]))
    print(f"{n_items:,} items of {n_days} days:", *(f"{k} {s:.2f} s;" for k, s in seconds.items()))
    for forecast in ("means", "with quantiles"):
        night = sum(seconds[name] for name in ("load", "update", forecast, "save"))
        print(f"a night over a fit, {forecast}: {night / seconds['fit']:.2f}")


def weekly_deliveries(demand, level):
    """``(sales, in stock)`` for a shelf that is filled to the level on Mondays."""
    weeks = demand.reshape(len(demand), -1, 7).cumsum(axis=2)
    level = np.ceil(level)[:, None, None]
    sales = np.diff(np.minimum(weeks, level), prepend=0)
    return sales.reshape(demand.shape), (weeks < level).reshape(demand.shape)


def stockouts(options):
    rng = np.random.default_rng(0)
    days, mean, demand = simulated(scaled(100, options.scale), 364 + 28, rng)
    truth = mean[:, -28:].sum()
    days = days[:-28]
    mean = mean[:, :-28]
    demand = demand[:, :-28]
    spells = np.repeat(rng.random((len(mean), 52)) < 0.2, 7, axis=1)
    spells[:, -10:] = True
    share = np.where(rng.random(mean.shape) < 0.3, rng.random(mean.shape), 1.0)
    thinned = rng.binomial(demand, share)
    cases = {
        "whole days": (demand * ~spells, ~spells),
        "part days at random, flagged": (thinned, share == 1),
        "part days at random, with their share": (thinned, share),
    }
    for cover in (1.5, 1.0):
        stock = np.ceil(cover * mean.mean(axis=1, keepdims=True))
        cases[f"a daily stock of {cover} times the mean"] = (
            np.minimum(demand, stock),
            demand < stock,
        )
    stock = np.ceil(3 * rng.random(mean.shape) * mean.mean(axis=1, keepdims=True))
    cases["a random stock of up to 3 times the mean"] = np.minimum(demand, stock), demand < stock
    stock = np.ceil(rng.exponential(2, mean.shape) * mean.mean(axis=1, keepdims=True))
    cases["an exponential stock of twice the mean"] = np.minimum(demand, stock), demand < stock
    cases["a weekly delivery of 6 days' demand"] = weekly_deliveries(demand, 6 * mean.mean(axis=1))
    for name, (sales, flag) in cases.items():
        frame = long_frame(days, y=sales, in_stock=flag)
        forecaster = MODELS[options.model](7)
        models = [
            PanelForecaster(forecaster, available_col=c, regressors=[]) for c in ("in_stock", None)
        ]
        ours, naive = (m.fit(frame).predict(28)["mean"].sum() / truth for m in models)
        print(
            f"{name}: {np.mean(flag < 1):.0%} of days; forecast over truth {ours:.3f}, from sales {naive:.3f}"
        )


def real_panel(options, name):
    panel = pd.read_csv(options.folder / "index.csv", index_col=0).loc[name]
    wide = pd.read_csv(options.folder / f"{name}.csv.gz", index_col=0, parse_dates=True)
    if options.earlier:
        wide = wide[: -(panel["horizon"] + panel["step"] * (panel["windows"] - 1))]
    return panel, wide.rename_axis(index="ds", columns="unique_id")


def as_rows(wide):
    rows = wide.unstack().rename("y").reset_index()
    return rows[wide.notna().cummax().unstack().to_numpy()]


def normal_formula(model, y, ends, lead):
    """By window: the lead time's forecast, and the one-step error times the root of its length."""
    y = y[max(ends[0] - LONGEST_FIT, 0) :]
    pasts = [y[: len(y) - ends[-1] - lead + end].dropna().to_numpy(dtype=float) for end in ends]
    step = model.fit(pasts[0]).forward if hasattr(model, "forward") else model.forecast
    for past in pasts:
        found = step(y=past, h=lead, fitted=True)
        error = np.sqrt(np.nanmean((past - found["fitted"]) ** 2) * lead)
        yield found["mean"].sum(), error


def reorder(options):
    from statsforecast.models import AutoETS, CrostonClassic

    for name in options.panels or LEAD_TIMES:
        panel, wide = real_panel(options, name)
        lead, n_windows = LEAD_TIMES[name]
        ends = len(wide) - lead * np.arange(n_windows, 0, -1)
        wide = wide.loc[:, (wide[: ends[0]].count() >= 12) & wide[ends[0] :].notna().all()]
        wide = wide.iloc[:, : scaled(wide.shape[1], options.scale)].sort_index(axis=1)
        sp = panel["sp"]
        points = {"ours": []}
        rows = as_rows(wide)
        model = PanelForecaster(MODELS[options.model](sp))
        model.fit(rows[rows["ds"] < wide.index[ends[0]]])
        for end in ends:
            ours = [model.reorder_points(lead, level)["reorder_point"] for level in NOMINAL]
            points["ours"].append(np.column_stack(ours))
            model.update(rows[rows["ds"].isin(wide.index[end : end + lead])])
        for method, peer in {
            "ETS": AutoETS(sp if sp <= 24 else 1),
            "Croston": CrostonClassic(),
        }.items():
            found = [list(normal_formula(peer, wide[item], ends, lead)) for item in wide]
            mean, error = np.transpose(found)[..., None]
            points[method] = np.ceil(mean + stats.norm.ppf(NOMINAL) * error - 1e-9).clip(0)
        demand = np.concatenate([wide[end : end + lead].sum() for end in ends])[:, None]
        for method, found in points.items():
            found = np.concatenate(found)
            service = (demand <= found).mean(axis=0)
            stock = (found - demand).clip(0).mean(axis=0)
            stock = stock / demand.mean()
            at = list(NOMINAL).index(0.95)
            same = np.interp([0.9, 0.95], service, stock, np.nan, np.nan)
            print(
                f"{name}, {method}: asked for 95%, reached {service[at]:.1%} with stock {stock[at]:.2f}; "
                f"stock at a reached 90% {same[0]:.2f} and 95% {same[1]:.2f}",
                flush=True,
            )


def totals(options):
    every = []
    for name in options.panels or TOTALS:
        panel, wide = real_panel(options, name)
        h = panel["horizon"]
        held = {"groups": [], "all": []}
        for end in len(wide) - h - panel["step"] * np.arange(panel["windows"]):
            if end < h:
                continue
            own = wide.loc[:, (wide[:end].count() >= 3) & wide[end : end + h].notna().all()]
            model = PanelForecaster(MODELS[options.model](panel["sp"])).fit(as_rows(own[:end]))
            ids = own.columns.sort_values()
            number = np.arange(len(ids)) * max(len(ids) // GROUP_SIZE, 1) // len(ids)
            groups = pd.DataFrame(
                {"unique_id": ids.append(ids), "group": np.r_[number, 0 * number - 1]}
            )
            found = model.aggregate(groups, h, quantiles=[0.05, 0.95])
            y = own[end : end + h][groups["unique_id"]].T.groupby(groups["group"].to_numpy()).sum()
            y = y.to_numpy().ravel()
            inside = ((found["q0.05"] <= y) & (y <= found["q0.95"])).to_numpy()
            held["all"].append(inside[:h])
            held["groups"].append(inside[h:])
        shares = {kind: np.concatenate(own) for kind, own in held.items()}
        print(
            name,
            *(f"{k}: {own.mean():.1%} of {len(own)};" for k, own in shares.items()),
            flush=True,
        )
        every.append([own.mean() for own in shares.values()])
    print("mean over panels: groups {:.1%}; all {:.1%}".format(*np.mean(every, axis=0)))


def weekly(options):
    """The share of whole weeks' totals in their 90% intervals. Ties count in part, as a PIT does."""
    every = {}
    for name in options.panels or DAILY:
        panel, wide = real_panel(options, name)
        h = panel["horizon"]
        ends = len(wide) - h - panel["step"] * np.arange(panel["windows"])
        found = pd.concat(weekly_window(options, wide, end, h) for end in ends)
        every[name] = found.groupby("kind")[["held", "calibrated"]].mean().unstack()
        print(name, found["kind"].value_counts().to_dict(), flush=True)
    table = pd.DataFrame(every).T
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(3).to_string())


def weekly_window(options, wide, end, h):
    own = wide.loc[:, (wide[:end].count() >= 3) & wide[end : end + h].notna().all()]
    model = PanelForecaster(MODELS[options.model](7)).fit(as_rows(own[:end]))
    ids = own.columns.sort_values()
    number = np.arange(len(ids)) * max(len(ids) // GROUP_SIZE, 1) // len(ids)
    names = [f"{kind} {k}" for kind, own in (("items", ids), ("groups", number)) for k in own]
    groups = pd.DataFrame({"unique_id": np.tile(ids, 3), "group": names + ["all"] * len(ids)})
    levels = np.arange(0.005, 1, 0.01).round(3)
    found = model.aggregate(groups, h, quantiles=[0.05, 0.95, *levels], freq="W")
    y = own[end : end + h][groups["unique_id"]].resample("W").sum()
    y = y.T.groupby(groups["group"].to_numpy()).sum().to_numpy().ravel()
    grid = found.iloc[:, -len(levels) - 1 : -1].to_numpy()
    below = (grid < y[:, None]).mean(axis=1)
    tied = (grid == y[:, None]).mean(axis=1)
    inside = np.minimum(below + tied, 0.95) - np.maximum(below, 0.05)
    held = (found["q0.05"] <= y) & (y <= found["q0.95"])
    calibrated = np.where(tied > 0, inside.clip(0) / np.maximum(tied, 0.01), held)
    kind = found["group"].str.split().str[0]
    return pd.DataFrame({"kind": kind, "held": held, "calibrated": calibrated})[~found["partial"]]


def alerts(options):
    """Alerts on quiet nights and after known changes, and their share of an update's time."""
    rng = np.random.default_rng(0)
    n = scaled(30_000, options.scale, 20)
    days = pd.date_range("2023-01-02", periods=216)
    level = rng.lognormal(1.5, 1.2, (n, 1))
    changes = {"triples": 3, "stops": 0, "ten times": 10}
    level[:9] = np.tile([10, 20, 50], 3)[:, None]
    mean = level * np.array([0.8, 0.8, 0.9, 0.9, 1.1, 1.4, 1.1])[days.dayofweek]
    mean[9::2] *= rng.gamma(5, 1 / 5, mean[9::2].shape)  # half the others are overdispersed
    factor = np.ones(mean.shape)
    factor[:9, -2:] = np.repeat(list(changes.values()), 3)[:, None]
    wide = pd.DataFrame(rng.poisson(mean * factor).T, days)
    wide = wide.rename_axis(index="ds", columns="unique_id")
    model = PanelForecaster(MODELS[options.model](7)).fit(as_rows(wide[:200]))
    for night in range(200, len(days)):
        rows = as_rows(wide[night : night + 1])
        started = time.process_time()
        found = model.update(rows).alerts_
        seconds = time.process_time() - started
        changed = found[found["unique_id"] < 9]
        named = [f"{[*changes][k // 3]} at {level[k, 0]:.0f}" for k in changed["unique_id"]]
        kinds = dict(zip(named, changed["kind"], strict=True))
        print(f"night {night - 199}: {seconds:.2f} s, {len(found) - len(changed)} false", kinds)
    for name in options.panels or DAILY:
        wide = real_panel(options, name)[1]
        model.fit(as_rows(wide[:-28]))
        nights = (wide.iloc[[k]].unstack().rename("y").reset_index() for k in range(-28, 0))
        found = pd.concat(model.update(rows).alerts_ for rows in nights)
        print(name, f"{len(found)} of {wide[-28:].count().sum()}", dict(Counter(found["kind"])))


STUDIES = {
    "nightly": nightly,
    "stockouts": stockouts,
    "reorder": reorder,
    "totals": totals,
    "weekly": weekly,
    "alerts": alerts,
}

if __name__ == "__main__":
    parser = add_options(argparse.ArgumentParser(description=__doc__), STUDIES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", choices=MODELS, default="auto")
    parser.add_argument("--panels", nargs="+")
    parser.add_argument("--earlier", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for study in arguments.only:
        STUDIES[study](arguments)
