"""Write the format 1 files that ``cases.py`` lists: ``python -m tests.saved.make_format1``.

This runs only at b0f75c3, the release that wrote format 1: copy ``tests/saved`` and
``tests/pinned`` into a checkout of it. It is kept to show how each file was made. Under pandas 3
it writes to ``format1``, and under pandas 2 to ``format1_pandas2``. It never overwrites a file.
"""

import pickle
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from sktime.forecasting.compose import ForecastingPipeline
from sktime.split import ExpandingWindowSplitter
from sktime.transformations.series.subset import ColumnSelect

from sk_rminar import (
    AutoRMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    RMINARRegressor,
)
from tests.pinned.record import write
from tests.saved.cases import (
    ANSWERS,
    DATA,
    UNFITTED,
    answers,
    answers_after_update,
    load,
    long_panel,
)


def estimators():
    cv = ExpandingWindowSplitter(initial_window=40, step_length=4, fh=[1, 2])
    grid = [{"p": [0, 1], "variance": ["level"]}, {"model": ["ingarch"], "family": ["negbin"]}]
    steps = [("select", ColumnSelect(["price"])), ("model", RMINARForecaster())]
    return {
        "cached_tables.pkl": RMINARForecaster(2, sp=12, harmonics=2),
        "cached_tables_panel.pkl": RMINARForecaster(variance="level", pooling="partial"),
        "auto_pooled.pkl": AutoRMINARForecaster(max_p=1),
        "auto_local_panel.pkl": AutoRMINARForecaster(sp=4, max_p=2, pooling="local"),
        "auto_cv_candidates.pkl": AutoRMINARForecaster(sp=12, candidates=grid, cv=cv),
        "pretrained_unfitted.pkl": RMINARForecaster(variance="level").pretrain(long_panel(8, 60)),
        "unfitted.pkl": RMINARForecaster([1, 3], variance="poisson", sp=12, harmonics=1),
        "panel_categories.pkl": RMINARForecaster(variance="level"),
        "panel_categorical_dtype.pkl": RMINARForecaster(variance="level", pooling="global"),
        "regressor_feature_names.pkl": RMINARRegressor(),
        "zoned_hourly.pkl": RMINARForecaster(sp=24, harmonics=2),
        "zoned_daily.pkl": RMINARForecaster(sp=7),
        "business_days.pkl": INGARCHForecaster(q=0, family="negbin", sp=5),
        "wide.pkl": INARForecaster(innovation="negbin"),
        "hierarchy.pkl": RMINARForecaster(),
        "array.pkl": RMINARForecaster(variance="poisson", distribution="structural"),
        "fh_in_fit.pkl": MthINGARCHForecaster(q=0),
        "updated.pkl": RMINARForecaster(variance="level", sp=12),
        "random_state.pkl": RMINARForecaster(random_state=np.random.RandomState(7)),
        "pipeline.pkl": ForecastingPipeline(steps),
        "dumped.joblib": RMINARForecaster(sp=12, distribution="empirical"),
        "saved.zip": RMINARForecaster(errors="multiplicative", variance="poisson", sp=12),
    }


def prepare(name, model, data):
    """Bring the model to the state in which it is saved."""
    if name == "regressor_feature_names.pkl":
        model.fit(data.X, data.y)
    elif name == "updated.pkl":
        model.fit(data.y[:-7]).update(data.y[-7:], update_params=False)
    elif name not in UNFITTED:
        model.fit(data.y, data.X, fh=[2, 5] if name == "fh_in_fit.pkl" else None)
    if name.startswith("cached_tables"):
        _ = model.summary(), model.aic_, model.stderr_
    if name == "auto_pooled.pkl":
        assert "pooling" in model.best_params_
    if name == "auto_local_panel.pkl":
        assert len(model.best_params_.astype(str).drop_duplicates()) >= 3


def save(model, path):
    if path.suffix == ".zip":
        model.save(path.with_suffix("")).close()
    elif path.suffix == ".joblib":
        joblib.dump(model, path)
    else:
        path.write_bytes(pickle.dumps(model))


def main():
    if RMINARRegressor().fit([[1], [2], [4], [3]], [1, 3, 4, 6]).format_version_ != 1:
        sys.exit("This version does not write format 1. Run this at b0f75c3.")
    old_pandas = pd.__version__.startswith("2.")
    folder = Path(__file__).with_name("format1_pandas2" if old_pandas else "format1")
    if any((folder / name).exists() for name in (*DATA, ANSWERS)):
        sys.exit(f"{folder.name} already has these files, and saved files are never rewritten.")
    folder.mkdir(exist_ok=True)
    records = {}
    for name, model in estimators().items():
        data = DATA[name]()
        prepare(name, model, data)
        save(model, folder / name)  # before the answers, which fill caches
        if name in UNFITTED:
            model.fit(data.y)
        records[name] = answers(name, model, data)
        if data.new is not None:
            records[name] |= answers_after_update(model, data)
        load(folder / name)
    write(folder / ANSWERS, records)


if __name__ == "__main__":
    main()
