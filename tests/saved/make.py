"""Save one small model of each forecaster in the current format: ``python -m tests.saved.make``."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from sk_rminar import (
    AutoRMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    RMINARRegressor,
)
from sk_rminar._archive.versioned import FORMAT_VERSION
from tests.helpers import counts, stacked, wide

FUTURE = pd.DataFrame({"shop": ["a", "b", "a"]}, pd.period_range("2005-01", periods=3, freq="M"))


def answers(model):
    """What a saved model must still say."""
    if isinstance(model, RMINARRegressor):
        found = [model.params_, model.stderr_, *model.predict([[1.0], [9.0]], return_std=True)]
    else:
        X = FUTURE if model.exog_coef_.size else None
        found = [
            model.params_,
            model.stderr_,
            model.predict(3, X),
            model.predict_var(3, X),
            model.predict_quantiles(1, X),
        ]
    return np.concatenate([np.ravel(values) for values in found])


def main():
    y = counts(60, index=pd.period_range("2000-01", periods=60, freq="M"))
    X = pd.DataFrame({"shop": ["a", "b", "b"] * 20}, y.index)
    panel, dated = stacked(wide(4, 40)), y.to_timestamp()
    models = {
        "rminar": RMINARForecaster(2, sp=4, distribution="empirical").fit(y, X),
        "pretrained": RMINARForecaster(q=1, variance="level", pooling="partial")
        .pretrain(panel)
        .fit(panel),
        "inar": INARForecaster(method="ml").fit(dated),
        "ingarch": INGARCHForecaster(family="negbin").fit(y),
        "mthingarch": MthINGARCHForecaster().fit(y),
        "auto": AutoRMINARForecaster(max_p=1).fit(y),
        "regressor": RMINARRegressor().fit(y.to_numpy()[:-1, None], y.to_numpy()[1:]),
    }
    folder = Path(__file__).parent / f"format{FORMAT_VERSION}"
    folder.mkdir()  # fails if it exists: a released format is never rewritten
    for name, model in models.items():
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(model))
    (folder / "answers.json").write_text(
        json.dumps({name: answers(model).tolist() for name, model in models.items()})
    )


if __name__ == "__main__":
    main()
