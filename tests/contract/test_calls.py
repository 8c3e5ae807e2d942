"""Refused calls, refits, arrays and labels, one at a time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.utils import get_tags
from sktime.forecasting.base import ForecastingHorizon
from sktime.split import ExpandingWindowSplitter

from sk_rminar import RMINARForecaster, RMINARRegressor
from sk_rminar._fit.fitted_panel import FittedPanel
from tests.contract.forms import DAYS, FORMS, PRICES, VALUES, Form, answers, assert_same
from tests.helpers import FORECASTERS

MONTHLY, PANEL = FORMS["months"], FORMS["panel"]


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("kind", FORECASTERS)
def test_an_interrupted_call_keeps_the_old_fit(kind, monkeypatch):
    model = kind().fit(MONTHLY.y(0, 40))
    before = answers(model)
    monkeypatch.setattr(FittedPanel, "fit", interrupt)
    for call in (model.fit, model.update, model.update_predict):
        with pytest.raises(KeyboardInterrupt):
            call(MONTHLY.y(40, 80).to_frame("other"))
    assert_same(answers(model), before)
    assert isinstance(model.predict(), pd.Series)


def test_a_refused_call_keeps_the_pretraining():
    model, twin = (RMINARForecaster().pretrain(PANEL.y(0, 60)) for _ in range(2))
    for call in (model.fit, model.pretrain):
        with pytest.raises(ValueError, match="infinite"):
            call(PANEL.y(0, 60) * np.inf)
    assert model.state == "pretrained"
    assert_same(*(answers(one.fit(MONTHLY.y(0, 9))) for one in (model, twin)))


@pytest.mark.parametrize("kind", [np.random.default_rng, np.random.RandomState])
def test_a_refused_fit_draws_no_seed(kind):
    model = RMINARForecaster(random_state=kind(0))
    with pytest.raises(ValueError, match="too short"):
        model.fit(MONTHLY.y(0, 2))
    assert not model.is_fitted and model.cutoff is None
    assert model.random_state.random() == kind(0).random()


@pytest.mark.parametrize(
    "method",
    [f"predict{end}" for end in ("", "_var", "_quantiles", "_interval", "_proba", "_total")]
    + ["sample_paths"],
)
def test_a_refused_horizon_is_not_remembered(method):
    model = RMINARForecaster().fit(MONTHLY.y(0, 40), fh=[2])
    with pytest.raises(ValueError, match="before the first"):
        getattr(model, method)([-500])
    assert model.predict().index.tolist() == [MONTHLY.times[41]]


def test_a_refit_forgets_the_frequency():
    fh, daily = ForecastingHorizon([1]), Form("series", DAYS).y(0, 40)
    model = RMINARForecaster()
    assert model.fit(daily).predict(fh).index[0] == DAYS[40] and fh.freq is None
    assert model.fit_predict(MONTHLY.y(0, 40), fh=fh).index[0] == MONTHLY.times[40]
    model.pretrain(PANEL.y(0, 40)).fit(daily)
    with pytest.raises(ValueError, match="must be passed"):
        model.predict()


@pytest.mark.parametrize("reset", [True, False])
@pytest.mark.parametrize("name", FORMS)
def test_update_predict_is_a_loop_of_updates(name, reset):
    form, cv = FORMS[name], ExpandingWindowSplitter([1, 2], 2, 2)
    model, twin = (RMINARForecaster().fit(form.y(0, 40), form.X(0, 40)) for _ in range(2))
    before = answers(twin, form.X(40, 43))
    found = model.update_predict(form.y(40, 46), cv, form.X(40, 46), reset_forecaster=reset)
    for now in (42, 44):
        twin.update(form.y(now - 2, now), form.X(now - 2, now))
        expected = twin.predict_proba([1, 2], form.X(now, now + 2)).mean()
        assert_allclose(pd.DataFrame(found[twin.cutoff[0]]).loc[expected.index], expected)
    now, expected = (40, before) if reset else (44, answers(twin, form.X(44, 47)))
    assert_same(answers(model, form.X(now, now + 3)), expected)


@pytest.mark.parametrize("name", FORMS)
def test_residuals_are_outcomes_less_forecasts(name):
    form = FORMS[name]
    model = RMINARForecaster(p=0).fit(form.y(0, 40))
    y = form.y(0, 45, np.random.default_rng(1))
    found, means = model.predict_residuals(y), VALUES[:40].mean(axis=0)
    assert type(found) is type(y) and found.shape == y.shape
    if form.is_array:
        assert_allclose(found, y - {1: means[0], 2: means, 3: means[:, None, None]}[y.ndim])
    else:
        width = 1 if form.kind == "series" else 4
        assert_allclose(np.sort(found, axis=None), np.sort((VALUES - means)[:45, :width], None))


def test_residuals_of_an_array_at_the_horizon():
    y = VALUES[:43, :1]
    model = RMINARForecaster().fit(y[:40], fh=[1, 2, 3])
    assert_allclose(model.predict_residuals(y[40:]), y[40:] - model.predict())


def test_residuals_of_a_ragged_panel_need_no_future():
    form = Form("panel", DAYS, True)
    y, X = (data.iloc[:-7] for data in (form.y(0, 40), form.X(0, 40)))
    model = RMINARForecaster().fit(y, X)
    alone = RMINARForecaster().fit(y.loc["b"], X.loc["b"]).predict_residuals()
    assert_allclose(model.predict_residuals().loc["b"], alone)
    with pytest.raises(ValueError, match="series 'q', which the fit has not seen"):
        model.predict_residuals(y.rename({"b": "q"}))


def test_an_array_continues_labelled_data():
    form = Form("wide", DAYS, True)
    model, twin = (RMINARForecaster().fit(form.y(0, 40), form.X(0, 40)) for _ in range(2))
    model.update(VALUES[40:45], PRICES[40:45])
    twin.update(form.y(40, 45), form.X(40, 45))
    assert_same(answers(model, PRICES[45:48]), answers(twin, form.X(45, 48)))
    with pytest.raises(ValueError, match="array of 2 columns"):
        model.update(VALUES[45:46, :2], PRICES[45:46])


@pytest.mark.parametrize("X", [[], [1], ()])
def test_regressors_of_an_unknown_type(X):
    with pytest.raises(TypeError, match="type"):
        RMINARForecaster().fit(MONTHLY.y(0, 40), X)


def test_score_matches_by_label():
    form = FORMS["wide"]
    model, y = RMINARForecaster().fit(form.y(0, 40)), form.y(40, 43).reset_index(drop=True) + 1
    expected = ((y - model.predict(3).to_numpy()).abs() / y).mean(axis=None)
    assert_allclose(model.score(y.iloc[:, ::-1], fh=3), expected)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("support", ["auto", "counts", "integers", "real"])
@pytest.mark.parametrize("errors", ["additive", "multiplicative"])
@pytest.mark.parametrize(
    "variance",
    ["free", "poisson", "geometric", "proportional", "nb2", "constant", "mixed", "level"],
)
def test_the_regressors_tags_are_true(variance, errors, support):
    def refuses(X, y):
        try:
            model.fit(X, y)
        except ValueError:
            return True
        return False

    model = RMINARRegressor(variance=variance, errors=errors, support=support)
    X, y, tags = VALUES[:, 1:3], VALUES[:, 0], get_tags(model)
    if not refuses(X, y):
        assert tags.input_tags.positive_only == refuses(X - 3, y)
        assert tags.target_tags.positive_only == refuses(X, y - 30)


def test_a_refused_fit_leaves_the_regressor_as_it_was():
    X, y, model = VALUES[:, 1:], VALUES[:, 0], RMINARRegressor(support="counts")
    with pytest.raises(ValueError, match="negative"):
        model.fit(X, -y)
    with pytest.raises(NotFittedError):
        model.predict(X)
    before = model.fit(X, y).predict(X)
    with pytest.raises(ValueError, match="negative"):
        model.fit(pd.DataFrame({"other": y}), -y)
    assert_allclose(model.predict(X), before)


def _long(ids, times):
    rows = pd.DataFrame({"y": np.random.default_rng(0).poisson(20, len(times))}, times)
    return pd.concat(dict.fromkeys(ids, rows), names=["id", "ds"])


@pytest.mark.parametrize(
    ("ids", "day", "message"),
    [(["1", "2"], "2024-02-10", "1 and '1'"), ([1, 2], "2042-02-10", "typing error")],
)
def test_an_update_that_looks_like_a_slip_is_warned_of(ids, day, message):
    model = RMINARForecaster(p=0, gaps="zero").fit(
        _long([1, 2], pd.date_range("2024-01-01", periods=40))
    )
    with pytest.warns(UserWarning, match=message):
        model.update(_long(ids, pd.date_range(day, periods=5)))
