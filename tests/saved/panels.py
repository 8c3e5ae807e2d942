"""Saved catalogues and direct models: ``python -m tests.saved.panels``.

Run it once for each new format, and commit the folder that it makes. The data come from
``RandomState``, whose stream NumPy never changes, so that a file can be updated years later.
"""

import json
import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster, RMINARForecaster, load, save
from sk_rminar.panel import PanelForecaster

HORIZON, N_NEW = 9, 3
WEEK = np.array([0.8, 0.8, 0.9, 0.9, 1.1, 1.4, 1.1])
DAYS = pd.date_range("2023-10-02", periods=100)
N_FITTED = 80


def sales(n_items, seed=0):
    """A long frame with a promotion, stock-outs and a return."""
    rng = np.random.RandomState(seed)
    promo = rng.random_sample((n_items, len(DAYS))) < 0.15
    mean = np.linspace(1, 12, n_items)[:, None] * WEEK[DAYS.dayofweek] * (1 + promo)
    demand = rng.poisson(mean)
    in_stock = rng.random_sample(mean.shape) > 0.05
    return pd.DataFrame(
        {
            "unique_id": np.repeat([f"i{k:02}" for k in range(n_items)], len(DAYS)),
            "ds": np.tile(DAYS, n_items),
            "y": np.where(in_stock, demand, demand // 2).ravel(),
            "promo": promo.ravel().astype(int),
            "in_stock": in_stock.ravel(),
        }
    )


def with_new_items(frame):
    """One item starts a week before the last fitted day, and one has had no sale yet."""
    young = frame[(frame["unique_id"] == "i01") & (frame["ds"] >= DAYS[N_FITTED - 7])]
    unsold = young.assign(unique_id="unsold", y=0, in_stock=True)
    return pd.concat([frame, young.assign(unique_id="young"), unsold], ignore_index=True)


def between(frame, first, end):
    return frame[(frame["ds"] >= DAYS[first]) & (frame["ds"] < DAYS[end])]


def as_dask(frame):
    import dask.dataframe as dd

    return dd.from_pandas(frame, npartitions=3)


def as_polars(frame):
    import polars as pl

    return pl.from_pandas(frame)


@dataclass(frozen=True)
class Catalogue:
    """Fitted without the last week, and then updated with it, so that the new items come late."""

    forecaster: Callable[[], Any]
    n_items: int = 4
    kind: Callable[[Any], Any] = pd.DataFrame
    options: dict[str, Any] = field(default_factory=dict)
    change: Callable[[Any], Any] = pd.DataFrame

    def frame(self):
        return self.change(with_new_items(sales(self.n_items)))

    def make(self):
        frame = self.frame()
        model = PanelForecaster(self.forecaster(), available_col="in_stock", **self.options)
        model.fit(self.kind(between(frame, 0, N_FITTED - 7)))
        return model.update(self.kind(between(frame, N_FITTED - 7, N_FITTED)))

    def update(self, model, refit=False):
        rows = between(self.frame(), N_FITTED, N_FITTED + N_NEW)
        return model.update(self.kind(rows), refit=refit)

    def answers(self, model):
        plan = with_new_items(sales(self.n_items))[["unique_id", "ds", "promo"]]
        found = model.predict(HORIZON, X_future=plan)
        found = found.compute(scheduler="sync") if hasattr(found, "compute") else found
        found = found.to_pandas() if hasattr(found, "to_pandas") else found
        report = model.report_
        return {
            "means": found.sort_values(["unique_id", "ds"])["mean"].tolist(),
            "status": report["status"].tolist(),
            "model": report["model"].tolist(),
            "n_stockouts": report["n_stockouts"].tolist(),
        }


def with_a_late_return(frame):
    """The catalogue had only counts, so that item needs a model of its own."""
    returned = (frame["unique_id"] == "i02") & (frame["ds"] == DAYS[N_FITTED - 3])
    return frame.assign(y=frame["y"].mask(returned, -2))


def with_a_repeated_row(frame):
    return pd.concat([frame, frame[:1].assign(y=99)], ignore_index=True)


def without_zeros(frame):
    return frame[(frame["y"] > 0) | (frame["unique_id"] == "unsold")]


def pretrained_direct():
    return DirectRMINARForecaster().pretrain(*indexed(sales(6, seed=5), ["promo"]))


def indexed(frame, regressors=()):
    frame = frame.set_index(["unique_id", "ds"])
    return frame[["y"]], frame[list(regressors)] if regressors else None


@dataclass(frozen=True)
class Forecaster:
    """``data`` gives ``y`` and ``X``, whose last times are held back for updates and forecasts."""

    forecaster: Callable[[], Any]
    data: Callable[[], Any]

    def parts(self):
        y, X = self.data()
        times = y.index.get_level_values(-1)
        first_new, first_future = times.unique()[[-HORIZON - N_NEW, -HORIZON]]
        fitted = times < first_new
        new = ~fitted & (times < first_future)
        return [(y[rows], None if X is None else X[rows]) for rows in (fitted, new, ~fitted)]

    def make(self):
        return self.forecaster().fit(*self.parts()[0])

    def update(self, model, refit=False):
        return model.update(*self.parts()[1], update_params=bool(refit))

    def answers(self, model):
        means = model.predict(range(1, HORIZON + 1), self.parts()[2][1])
        return {"means": np.ravel(means).tolist()}


def daily(n_items=3):
    return indexed(sales(n_items))


def promoted():
    return indexed(sales(3), ["promo"])


def with_dates():
    """With a price, a label that is often blank, and a peak on the first of each month."""
    days, rng = pd.date_range("2021-01-01", "2023-06-30"), np.random.RandomState(1)
    X = pd.DataFrame(
        {"price": rng.uniform(1, 2, len(days)), "ad": rng.choice(["", "tv"], len(days))}, days
    )
    mean = (
        200 * X["price"] ** -1.5 * np.where(X["ad"] == "tv", 1.5, 1) * np.where(days.day == 1, 3, 1)
    )
    frame = X.assign(unique_id="a", y=rng.poisson(mean)).rename_axis("ds").reset_index()
    return indexed(frame, ["price", "ad"])


def priced():
    frame, rng = sales(3), np.random.RandomState(1)
    frame["price"] = np.where(frame["promo"], 1.5, 2.0) + rng.normal(0, 0.05, len(frame))
    frame["shelf"] = rng.choice(["low", "high", "end"], len(frame))
    frame["visitors"] = rng.randint(60, 90, len(frame))
    return indexed(frame, ["price", "shelf", "visitors"])


def signed():
    y, X = promoted()
    return y - 6, X


def real_valued():
    return daily()[0] * 0.37, None


def mixed_supports():
    y = daily(12)[0]
    y.loc[["i03"]] -= 4
    return y, None


def hourly():
    hours = pd.date_range("2024-03-18", periods=24 * 22, freq="h", tz="Europe/Lisbon")
    mean = (8 + 6 * np.sin(hours.hour.to_numpy() / 3.8)) * np.where(hours.dayofweek < 5, 1, 0.4)
    return pd.DataFrame(np.random.RandomState(2).poisson(mean, (2, len(hours))).T, hours), None


def with_holidays():
    days = pd.date_range("2021-01-01", "2023-07-09")
    closed = days.strftime("%m-%d").isin(["01-01", "07-04", "12-25"])
    mean = 30 * WEEK[days.dayofweek] * np.where(closed, 0.3, 1)
    return pd.Series(np.random.RandomState(3).poisson(mean), days, name="y"), None


def chain(n):
    names = [f"i{k:02}" for k in range(n)]
    return pd.DataFrame(np.eye(n, k=1) + np.eye(n, k=-1), names, names)


def pooled():
    return RMINARForecaster(q=1, drifting=True, variance="level", sp=7, pooling="partial")


CASES = {
    "catalogue_direct": Catalogue(DirectRMINARForecaster, change=with_a_late_return),
    "catalogue_auto": Catalogue(lambda: AutoRMINARForecaster(max_p=1), 10),
    "catalogue_auto_apart": Catalogue(
        lambda: AutoRMINARForecaster(max_p=1, combine=False), change=with_a_late_return
    ),
    "catalogue_pooled": Catalogue(pooled, options={"returns": "clip"}, change=with_a_late_return),
    "catalogue_local": Catalogue(
        RMINARForecaster, options={"errors": "skip"}, change=with_a_repeated_row
    ),
    "catalogue_sparse": Catalogue(
        lambda: DirectRMINARForecaster(gaps="zero", holidays="US"), change=without_zeros
    ),
    "catalogue_pretrained": Catalogue(pretrained_direct),
    "catalogue_polars": Catalogue(pooled, kind=as_polars),
    "dask_direct": Catalogue(DirectRMINARForecaster, 6, as_dask, change=with_a_late_return),
    "dask_auto": Catalogue(lambda: AutoRMINARForecaster(max_p=1), 10, as_dask),
    "dask_pooled": Catalogue(pooled, 2, as_dask),
    "direct_pretrained": Forecaster(pretrained_direct, promoted),
    "direct_signed": Forecaster(DirectRMINARForecaster, signed),
    "direct_real_valued": Forecaster(DirectRMINARForecaster, real_valued),
    "direct_hourly": Forecaster(DirectRMINARForecaster, hourly),
    "direct_neighbours": Forecaster(lambda: DirectRMINARForecaster(neighbours=chain(3)), daily),
    "direct_holidays": Forecaster(lambda: DirectRMINARForecaster(holidays="US"), with_holidays),
    "direct_regressors": Forecaster(lambda: DirectRMINARForecaster(upper="visitors"), priced),
    "recursive_holidays": Forecaster(
        lambda: RMINARForecaster(sp=7, holidays="US", trend="linear"), with_holidays
    ),
    "recursive_hourly": Forecaster(lambda: RMINARForecaster(sp=[24, 168]), hourly),
    "auto_pretrained": Forecaster(
        lambda: AutoRMINARForecaster(max_p=1).pretrain(*indexed(sales(10, seed=5), ["promo"])),
        promoted,
    ),
    "direct_inputs": Forecaster(lambda: DirectRMINARForecaster(holidays="US"), with_dates),
    "auto_neighbours": Forecaster(
        lambda: AutoRMINARForecaster(max_p=1, neighbours=chain(3), upper=60), daily
    ),
    "auto_mixed_supports": Forecaster(lambda: AutoRMINARForecaster(max_p=1), mixed_supports),
}


def open_saved(folder, name, suffix):
    path = folder / f"{name}{suffix}"
    return pickle.loads(path.read_bytes()) if suffix == ".pkl" else load(path)


def write(folder, names=CASES):
    """``NAME.model`` is a zip, or a folder for a model on Dask."""
    folder.mkdir()  # fails if it exists: a released format is never rewritten
    answers = {}
    for name in names:
        case = CASES[name]
        model = case.make()
        save(model, folder / f"{name}.model")
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(model))
        answers[name] = {"saved": case.answers(model), "updated": case.answers(case.update(model))}
    (folder / "answers.json").write_text(json.dumps(answers))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    number = RMINARForecaster(p=0).fit(pd.Series([1, 2, 4])).format_version_
    write(Path(__file__).with_name(f"format{number}_panels"))
