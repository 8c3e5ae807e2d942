"""After any sequence of calls, a model equals a fresh one that was given the same data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sk_rminar
from sk_rminar import (
    AutoRMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
)
from tests.contract.forms import FH, FORMS, answers, assert_same

MODELS = {
    "rminar": RMINARForecaster(p=2, sp=4),
    "pooled": RMINARForecaster(pooling="partial", distribution="marginal"),
    "inar": INARForecaster(),
    "ingarch": INGARCHForecaster(),
    "mthingarch": MthINGARCHForecaster(),
    "auto": AutoRMINARForecaster(candidates={"p": [0, 1]}),
}


class Machine:
    """The model's estimates come from the times up to ``learned``, and it has seen those to ``now``."""

    def __init__(self, template, form, rng, folder):
        self.template, self.form, self.rng, self.folder = template, form, rng, folder
        self.model, self.expected = template.clone(), None
        self.fit()

    def fit(self):
        self.learned = self.now = now = int(self.rng.integers(40, 70))
        other = list(FORMS.values())[self.rng.integers(len(FORMS))]
        self.model.fit(other.y(0, 30), fh=[2])
        y, X = self.form.y(0, now), self.form.X(0, now)
        if self.rng.random() < 0.5:
            self.model.fit(y, X)
        else:
            self.model.fit_predict(y, X, FH, self.future())
        self.expected = None

    def future(self):
        return self.form.X(self.now, self.now + FH[-1], self.rng)

    def _advance(self, refit, beyond=0):
        """Labelled data may repeat some rows."""
        start = self.now - (0 if self.form.is_array else int(self.rng.integers(3)))
        self.now += int(self.rng.integers(1, 6))
        self.learned, self.expected = self.now if refit else self.learned, None
        y = self.form.y(start, self.now, self.rng)
        return {
            "y": y,
            "X": self.form.X(start, self.now + beyond, self.rng),
            "update_params": refit,
        }

    def update(self):
        self.model.update(**self._advance(refit=True))

    def update_data(self):
        self.model.update(**self._advance(refit=False))

    def update_predict_single(self):
        given = self._advance(self.rng.random() < 0.5, FH[-1])
        found = self.model.update_predict_single(fh=FH, **given)
        expected = self.fresh().predict(FH, self.future())
        assert type(found) is type(expected)
        assert_allclose(found, expected, rtol=1e-9)

    def refuse(self):
        model, form, now = self.model, self.form, self.now
        y, X = form.y(now, now + 2), form.X(now, now + 2)
        calls = [
            lambda: model.fit(y * np.inf, X),
            lambda: model.fit_predict(form.y(0, 30), fh=[10**6]),
            lambda: model.update(pd.DataFrame(np.ones((2, 7)), form.times[now : now + 2]), X),
            lambda: model.update(y + 0.5, X, update_params=False),
            lambda: model.update_predict_single(y, [10**6], X),
            lambda: model.update_predict(y * np.array(np.inf), X=X, reset_forecaster=False),
            lambda: model.predict_interval([10**6]),
            lambda: model.pretrain(FORMS["months"].y(0, 30)),
        ]
        for k in self.rng.choice(len(calls), 3, replace=False):
            with pytest.raises((ValueError, TypeError)):
                calls[k]()

    def pickle(self):
        self.model = pickle.loads(pickle.dumps(self.model))

    def save(self):
        sk_rminar.save(self.model, self.folder / "model")
        self.model = sk_rminar.load(self.folder / "model")

    def fresh(self):
        form, spans = self.form, [(0, self.learned), (self.learned, self.now)]
        model = self.template.clone().fit(form.y(*spans[0]), form.X(*spans[0]))
        if self.now > self.learned:
            model.update(form.y(*spans[1]), form.X(*spans[1]), update_params=False)
        return model

    def check(self):
        self.expected = self.expected or answers(self.fresh(), self.future())
        assert_same(answers(self.model, self.future()), self.expected)
        assert self.model.fh.to_numpy().tolist() == FH


STEPS = ["fit", "update", "update_data", "update_predict_single", "refuse", "pickle", "save"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", MODELS)
def test_a_model_equals_a_fresh_one(name, form, tmp_path):
    rng = np.random.default_rng(list(f"{name} {form}".encode()))
    machine = Machine(MODELS[name], FORMS[form], rng, tmp_path)
    for step in rng.permutation(STEPS):
        getattr(machine, step)()
        machine.check()
