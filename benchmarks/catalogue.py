"""A catalogue: nightly cost, stock-outs, reorder points, totals and alerts.

    python -m benchmarks.catalogue FOLDER [--only nightly stockouts reorder totals weekly alerts]

FOLDER has index.csv and a file for each panel. ``--earlier`` uses windows that end
before the first test window, which is where defaults are chosen.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks._tables import SIGNIFICANT, print_rows, print_table, progress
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
LABELS = {"auto": "Automatic", "direct": "Direct", "pooled": "Pooled RMINAR"}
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


def night_costs(forecaster, n_items, n_days):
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
        save(timed("fit", lambda: PanelForecaster(forecaster).fit(past)), path)
        model = timed("load", lambda: load(path))
        timed("update", lambda: model.update(tonight))
        timed("means", lambda: model.predict(28))
        timed("save", lambda: save(model, path))
        timed("with quantiles", lambda: model.predict(28, quantiles=[0.5, 0.9]))
    upkeep = seconds["load"] + seconds["update"] + seconds["save"]
    return {
        "Fit": seconds["fit"],
        "Load, update and save": upkeep,
        "A night over a fit, with means": (upkeep + seconds["means"]) / seconds["fit"],
        "With two quantiles too": (upkeep + seconds["with quantiles"]) / seconds["fit"],
    }


def nightly(options):
    """Of every forecaster, whatever --model says."""
    n_items = scaled(10_000, options.scale)
    n_days = 730
    rows = {LABELS[name]: night_costs(make(7), n_items, n_days) for name, make in MODELS.items()}
    title = f"CPU seconds for {n_items:,} items of {n_days} days"
    print_rows(title, rows, "Forecaster", [SIGNIFICANT] * 2 + ["{:.2f}"] * 2)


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
        "Whole weeks, and the last ten days": (demand * ~spells, ~spells),
        "For a random part of a day": (thinned, share == 1),
        "The same, with the share in stock given": (thinned, share),
    }
    for cover in (1.5, 1.0):
        stock = np.ceil(cover * mean.mean(axis=1, keepdims=True))
        cases[f"A daily stock of {cover:g} times the mean"] = (
            np.minimum(demand, stock),
            demand < stock,
        )
    stock = np.ceil(3 * rng.random(mean.shape) * mean.mean(axis=1, keepdims=True))
    cases["A uniform stock of up to 3 times the mean"] = np.minimum(demand, stock), demand < stock
    stock = np.ceil(rng.exponential(2, mean.shape) * mean.mean(axis=1, keepdims=True))
    cases["An exponential stock of twice the mean"] = np.minimum(demand, stock), demand < stock
    cases["A weekly delivery of 6 days' demand"] = weekly_deliveries(demand, 6 * mean.mean(axis=1))
    rows = {}
    for name, (sales, flag) in cases.items():
        frame = long_frame(days, y=sales, in_stock=flag)
        forecaster = MODELS[options.model](7)
        models = [
            PanelForecaster(forecaster, available_col=c, regressors=[]) for c in ("in_stock", None)
        ]
        ours, naive = (m.fit(frame).predict(28)["mean"].sum() / truth for m in models)
        rows[name] = {
            "Days affected": np.mean(flag < 1),
            "With `available_col`": ours - 1,
            "From sales alone": naive - 1,
        }
    title = f"Error in the demand of the next 28 days, over {len(demand)} items"
    print_rows(title, rows, "How stock runs out", ["{:.0%}", "{:+.1%}", "{:+.0%}"])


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

    reached = {}
    asked = {}
    for name in options.panels or LEAD_TIMES:
        panel, wide = real_panel(options, name)
        lead, n_windows = LEAD_TIMES[name]
        ends = len(wide) - lead * np.arange(n_windows, 0, -1)
        wide = wide.loc[:, (wide[: ends[0]].count() >= 12) & wide[ends[0] :].notna().all()]
        wide = wide.iloc[:, : scaled(wide.shape[1], options.scale)].sort_index(axis=1)
        sp = panel["sp"]
        points = {"Ours": []}
        rows = as_rows(wide)
        model = PanelForecaster(MODELS[options.model](sp))
        model.fit(rows[rows["ds"] < wide.index[ends[0]]])
        for end in ends:
            ours = [model.reorder_points(lead, level)["reorder_point"] for level in NOMINAL]
            points["Ours"].append(np.column_stack(ours))
            model.update(rows[rows["ds"].isin(wide.index[end : end + lead])])
        for method, peer in {
            "ETS": AutoETS(sp if sp <= 24 else 1),
            "Croston": CrostonClassic(),
        }.items():
            found = [list(normal_formula(peer, wide[item], ends, lead)) for item in wide]
            mean, error = np.transpose(found)[..., None]
            points[method] = np.ceil(mean + stats.norm.ppf(NOMINAL) * error - 1e-9).clip(0)
        demand = np.concatenate([wide[end : end + lead].sum() for end in ends])[:, None]
        reached[name, lead] = {}
        asked[name] = {}
        for method, found in points.items():
            found = np.concatenate(found)
            service = (demand <= found).mean(axis=0)
            stock = (found - demand).clip(0).mean(axis=0)
            stock = stock / demand.mean()
            at = list(NOMINAL).index(0.95)
            asked[name][method] = f"{service[at]:.1%}, {stock[at]:.2f}"
            for level in (0.9, 0.95):
                same = np.interp(level, service, stock, np.nan, np.nan)
                reached[name, lead][f"{method} at {level:.0%}"] = same
        progress(f"{name}: {asked[name]}")
    print_rows("Stock at the same service reached", reached, ["Panel", "Lead time"])
    print_rows("Service and stock when 95% is asked for", asked, "Panel")


def print_coverage(title, held):
    """``held`` has, by panel and kind of total, whether each total lay in its interval."""
    shares = pd.DataFrame(held).map(np.mean).T
    table = pd.DataFrame(held).map(lambda own: f"{np.mean(own):.1%} of {len(own)}").T
    table.loc["Mean"] = shares.mean()
    print_table(title, table, "Panel", "{:.1%}")


def totals(options):
    every = {}
    for name in options.panels or TOTALS:
        panel, wide = real_panel(options, name)
        h = panel["horizon"]
        held = {"Groups": [], "Whole panel": []}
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
            held["Whole panel"].append(inside[:h])
            held["Groups"].append(inside[h:])
        every[name] = {kind: np.concatenate(own) for kind, own in held.items()}
    print_coverage("Totals of one step that lie in their 90% interval", every)


def weekly(options):
    kinds = {"items": "Items", "groups": "Groups", "all": "Whole panel"}
    every = {}
    for name in options.panels or DAILY:
        panel, wide = real_panel(options, name)
        h = panel["horizon"]
        ends = len(wide) - h - panel["step"] * np.arange(panel["windows"])
        held = pd.concat(weekly_window(options, wide, end, h) for end in ends)
        every[name] = {label: held[[kind]].to_numpy() for kind, label in kinds.items()}
    print_coverage("Totals of a whole week that lie in their 90% interval", every)


def weekly_window(options, wide, end, h):
    """Whether each whole week's total lay in its interval, indexed by the kind of total."""
    own = wide.loc[:, (wide[:end].count() >= 3) & wide[end : end + h].notna().all()]
    model = PanelForecaster(MODELS[options.model](7)).fit(as_rows(own[:end]))
    ids = own.columns.sort_values()
    number = np.arange(len(ids)) * max(len(ids) // GROUP_SIZE, 1) // len(ids)
    names = [f"{kind} {k}" for kind, own in (("items", ids), ("groups", number)) for k in own]
    groups = pd.DataFrame({"unique_id": np.tile(ids, 3), "group": names + ["all"] * len(ids)})
    found = model.aggregate(groups, h, quantiles=[0.05, 0.95], freq="W")
    y = own[end : end + h][groups["unique_id"]].resample("W").sum()
    y = y.T.groupby(groups["group"].to_numpy()).sum().to_numpy().ravel()
    held = (found["q0.05"] <= y) & (y <= found["q0.95"])
    kind = found["group"].str.split().str[0]
    return held.set_axis(kind)[~found["partial"].to_numpy()]


def alerts(options):
    """Alerts on quiet nights and after known changes, and then on real panels."""
    rng = np.random.default_rng(0)
    n = scaled(30_000, options.scale, 20)
    days = pd.date_range("2023-01-02", periods=216)
    level = rng.lognormal(1.5, 1.2, (n, 1))
    changes = {"Triples": 3, "Stops selling": 0, "Sells ten times as much": 10}
    level[:9] = np.tile([10, 20, 50], 3)[:, None]
    mean = level * np.array([0.8, 0.8, 0.9, 0.9, 1.1, 1.4, 1.1])[days.dayofweek]
    mean[9::2] *= rng.gamma(5, 1 / 5, mean[9::2].shape)  # half the others are overdispersed
    factor = np.ones(mean.shape)
    factor[:9, -2:] = np.repeat(list(changes.values()), 3)[:, None]
    wide = pd.DataFrame(rng.poisson(mean * factor).T, days)
    wide = wide.rename_axis(index="ds", columns="unique_id")
    model = PanelForecaster(MODELS[options.model](7)).fit(as_rows(wide[:200]))
    nights = (as_rows(wide.iloc[[k]]) for k in range(200, len(days)))
    found = pd.concat(model.update(rows).alerts_ for rows in nights)
    is_changed = (found["unique_id"] < 9) & (found["ds"] >= days[-2])
    first = found[is_changed].groupby("unique_id")["ds"].min()
    night = first.map({days[-2]: "First", days[-1]: "Second"}).reindex(range(9)).fillna("Neither")
    sold = [f"Sold {rate:.0f} a day" for rate in level[:3, 0]]
    table = pd.DataFrame(night.to_numpy().reshape(3, 3), list(changes), sold)
    print_table("The night on which a changed item is first flagged", table, "The item")

    counts = {"Simulated, unchanged": [(~is_changed).sum(), wide[200:].size - 2 * 9]}
    for name in options.panels or DAILY:
        wide = real_panel(options, name)[1]
        model.fit(as_rows(wide[:-28]))
        nights = (wide.iloc[[k]].unstack().rename("y").reset_index() for k in range(-28, 0))
        n_alerts = sum(len(model.update(rows).alerts_) for rows in nights)
        counts[name] = [n_alerts, wide[-28:].count().sum()]
    print_table("Other alerts", pd.DataFrame(counts, ["Alerts", "Values"]), "Panel", "{:,.0f}")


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
