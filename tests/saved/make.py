"""Save small models of each forecaster, as a zip and as a pickle: ``python -m tests.saved.make``.

Run it once for each new format, and commit the folder that it makes.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from sktime.split import ExpandingWindowSplitter

from sk_rminar import (
    AutoRMINARForecaster,
    DirectRMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    RMINARProbaRegressor,
    RMINARRegressor,
    VectorRMINARForecaster,
    load,
    save,
)
from sk_rminar._archive.versioned import FORMAT_VERSION
from tests.helpers import counts, stacked, wide

FUTURE = pd.DataFrame({"shop": ["a", "b", "a"]}, pd.period_range("2005-01", periods=3, freq="M"))
# Their errors or forecasts have since come to allow for more. They keep their parameters and means.
WIDER_NOW = ("rminar", "inar", "auto_pooled", "auto_grid", "ingarch_ml")


def answers(model, spreads=True):
    """What a saved model must still say. Without ``spreads``, its errors and variances are NaN."""
    if not hasattr(model, "format_version_"):  # it was saved before its fit
        model = model.clone().fit(pd.Series([4, 7, 3, 5, 9, 6, 2, 5, 8, 7, 4, 6, 3, 5, 10, 6]))
    if isinstance(model, RMINARRegressor | RMINARProbaRegressor):
        found = [model.params_, model.stderr_, *model.predict([[1.0], [9.0]], return_std=True)]
    elif isinstance(model, DirectRMINARForecaster | VectorRMINARForecaster):
        found = [model.predict(3), model.predict_var(3), model.predict_quantiles(1)]
    else:
        X = FUTURE if model.exog_coef_.size else None
        options = model.get_params()  # the later steps of these are simulated, so not promised
        horizon = 1 if options.get("upper") or options.get("link") == "log" else 3
        found = [
            model.params_,
            model.stderr_,
            model.predict(horizon, X),
            model.predict_var(horizon, X),
            model.predict_quantiles(1, X),
        ]
        for place in () if spreads else (1, 3, 4):
            found[place] = np.full(np.shape(found[place]), np.nan)
    return np.concatenate([np.ravel(values) for values in found])


def models():
    y = counts(60, index=pd.period_range("2000-01", periods=60, freq="M"))
    X = pd.DataFrame({"shop": ["a", "b", "b"] * 20}, y.index)
    panel, dated = stacked(wide(4, 40)), y.to_timestamp()
    weekly = wide(12, 30).set_axis(pd.date_range("2021-03-07", periods=30, freq="W", tz="CET"))
    with_zeros = y * (np.arange(60) % 7 > 1)
    cv = ExpandingWindowSplitter(initial_window=40, step_length=6, fh=[1, 2])
    return {
        "rminar": RMINARForecaster(2, sp=4, distribution="empirical").fit(y, X),
        "pretrained": RMINARForecaster(q=1, variance="level", pooling="partial")
        .pretrain(panel)
        .fit(panel),
        "inar": INARForecaster(method="ml").fit(dated),
        "ingarch": INGARCHForecaster(family="negbin").fit(y),
        "mthingarch": MthINGARCHForecaster().fit(y),
        "auto": AutoRMINARForecaster(max_p=1).fit(y),
        "regressor": RMINARRegressor().fit(y.to_numpy()[:-1, None], y.to_numpy()[1:]),
        "proba_regressor": RMINARProbaRegressor().fit(np.arange(60)[:, None] % 5, y.to_numpy()),
        "auto_pooled": AutoRMINARForecaster(max_p=1, pooling="global").fit(stacked(weekly)),
        "auto_grid": AutoRMINARForecaster(candidates={"p": range(2)}, cv=cv).fit(wide(3, 60)),
        "direct": DirectRMINARForecaster(sp=4).fit(stacked(weekly)),
        "vector": VectorRMINARForecaster(1, np.eye(4, k=1), sp=4).fit(panel),
        "vector_full": VectorRMINARForecaster(2, q=1, mask=np.tri(3)).fit(wide(3, 60)),
        "vector_hhh4": VectorRMINARForecaster(
            neighbours=np.eye(4, k=1) + np.eye(4, k=-1),
            variance="negbin",
            method="ml",
            pooling="global",
            shared_intercept=True,
            decay="fit",
            normalise="source",
            exposure={"s0": 1, "s1": 2, "s2": 1, "s3": 3},
        ).fit(wide(4, 40)),
        "upper": RMINARForecaster(upper=40).fit(y),
        "zero_inflated": INGARCHForecaster(q=0, zero_inflated=True, upper=40).fit(with_zeros),
        "ingarch_ml": INGARCHForecaster(
            family="negbin", link="log", sp=4, harmonics=1, external=True, method="ml"
        ).fit(y, X),
        "updated": RMINARForecaster(sp=12, random_state=np.random.default_rng(1))
        .fit(dated[:-5], fh=[1, 2, 3])
        .update(dated[-5:], update_params=False),
        "pretrained_unfitted": RMINARForecaster(distribution="empirical").pretrain(panel),
        "unfitted": RMINARForecaster((1, 3), max_coef=np.float32(0.5)),
    }


def write(folder):
    folder.mkdir()  # fails if it exists: a released format is never rewritten
    found = {}
    for name, model in models().items():
        save(model, folder / f"{name}.zip")
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(model))
        found[name] = answers(model).tolist()
    (folder / "answers.json").write_text(json.dumps(found))


def verify(folder):
    """Each file gives its answers, and does so again from a new pickle."""
    for name, expected in json.loads((folder / "answers.json").read_text()).items():
        found = [pickle.loads((folder / f"{name}.pkl").read_bytes())]
        if folder.name != "format1":
            found.append(load(folder / f"{name}.zip"))
        for model in (*found, pickle.loads(pickle.dumps(found[0]))):
            spreads = name not in WIDER_NOW or folder.name == "now"
            ours = answers(model, spreads)
            theirs = expected if spreads else np.where(np.isnan(ours), np.nan, expected)
            assert np.isfinite(ours).any()
            assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9, err_msg=name)


if __name__ == "__main__":
    write(Path(__file__).with_name(f"format{FORMAT_VERSION}"))
