"""The automatic forecaster's average of the direct forecaster and a recursive model."""

from copy import deepcopy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster, laws, load, save
from sk_rminar._data.batch import Batch
from sk_rminar._models.auto import averaging
from sk_rminar._models.auto.selection import SelectionLearner
from sk_rminar._models.auto.weighting import Evidence, Holdout
from sk_rminar.panel import PanelForecaster
from sk_rminar.process import RMINARProcess

FH = [1, 2, 3]
DAYS = pd.date_range("2024-01-01", periods=140)
WEEK = np.array([1, 1, 1, 1, 1, 3, 3])[DAYS.dayofweek]


def shops(n, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).poisson(6 * WEEK[:, None], (140, n)), DAYS)


@pytest.fixture(scope="module")
def parts():
    y = shops(1)[0][:60]
    auto = AutoRMINARForecaster().fit(y)
    weight = auto.weights_["recursive"]
    assert 0 < weight < 1
    return auto, [(weight, auto.best_forecaster_), (1 - weight, DirectRMINARForecaster().fit(y))]


@pytest.mark.parametrize("method", ["predict_proba", "predict_total"])
def test_the_law_is_the_mixture_of_the_members(parts, method):
    auto, members = parts
    law = getattr(auto, method)(FH)
    for x in (3, 8, 20, 45):
        at = pd.DataFrame(x, law.index, law.columns)
        expected = sum(w * getattr(m, method)(FH).cdf(at) for w, m in members)
        assert_allclose(law.cdf(at), expected, atol=1e-9)


def test_moments_quantiles_and_paths_are_those_of_the_mixture(parts):
    auto, members = parts
    mean = sum(w * m.predict(FH).to_numpy() for w, m in members)
    raw = sum(
        w * (m.predict_var(FH, cov=True) + np.outer(*[m.predict(FH)] * 2)) for w, m in members
    )
    covariance = raw.to_numpy() - np.outer(mean, mean)
    assert_allclose(auto.predict(FH), mean)
    assert_allclose(auto.predict_var(FH, cov=True), covariance, atol=1e-8)
    assert_allclose(auto.predict_var(FH).squeeze(), np.diag(covariance))
    paths = auto.sample_paths(FH, 40_000)
    assert_allclose(paths.mean(axis=0), mean, rtol=0.02)
    deciles = auto.predict_quantiles(FH, alpha=[0.1, 0.9]).to_numpy().T
    assert_allclose(np.quantile(paths, [0.1, 0.9], axis=0), deciles, atol=1)


def test_the_weight_is_the_one_that_a_grid_finds():
    values = np.random.default_rng(0).normal(size=(3, 60))
    holdout = Holdout.of(Batch.from_rows(values), 1, 20)
    y = values[:, 40:].reshape(-1, 1)
    atoms = np.linspace(-1.5, 1.5, 10)

    def biased(bias):
        law = SimpleNamespace(quantiles=lambda *_: np.broadcast_to(atoms + bias, (60, 1, 10)))
        return SimpleNamespace(forecast=lambda _: law)

    x = np.linspace(-6, 6, 6001)

    def score(w):
        cdf = sum(s * (atoms[:, None] + b <= x).mean(0) for s, b in ((w, 0.5), (1 - w, -1.5)))
        return ((cdf - (y <= x)) ** 2).sum()

    best = min(np.linspace(0, 1, 101), key=score)
    assert Evidence.pooled(holdout.scores(biased(0.5), biased(-1.5))).best[0] == pytest.approx(
        best, abs=0.01
    )


@pytest.mark.parametrize("n_series", [1, 12])
def test_a_true_rminar_keeps_its_order_and_most_of_the_weight(n_series):
    process = RMINARProcess([laws.poisson(0.25)] * 3, laws.poisson(2))
    y = pd.DataFrame({i: process.simulate(4000 // n_series, i) for i in range(n_series)})
    model = AutoRMINARForecaster().fit(y.squeeze())
    assert model.best_forecaster_.get_params()["p"] == 3
    assert np.mean(model.weights_["recursive"]) > 0.5
    assert model.summary().table.equals(model.best_forecaster_.summary().table)


def test_a_season_that_few_harmonics_cannot_draw_goes_to_the_direct_forecaster():
    rng = np.random.default_rng(0)
    y = pd.Series(rng.poisson(np.tile(rng.uniform(5, 100, 48), 40)))
    model = AutoRMINARForecaster(sp=48).fit(y)
    assert model.weights_["direct"] == 1
    assert len(model.cv_results_) == 1  # the autoregression, and no search
    direct = DirectRMINARForecaster(sp=48).fit(y)
    assert_allclose(model.predict(FH), direct.predict(FH))
    assert model.summary().table.equals(direct.summary().table)


def test_the_season_comes_from_the_calendar_unless_the_search_is_given():
    y = shops(1)[0]
    assert AutoRMINARForecaster().fit(y).best_params_["sp"] == 7
    assert AutoRMINARForecaster(candidates={"p": [0, 1]}).fit(y).best_params_["sp"] == 1


@pytest.mark.parametrize(
    "options", [{"combine": False}, {"pooling": "local"}, {"candidates": {"p": [0, 1]}}]
)
def test_the_recursive_model_can_forecast_alone(options):
    model = AutoRMINARForecaster(**options).fit(shops(1)[0][:40])
    assert model.weights_.to_dict() == {"direct": 0, "recursive": 1}
    assert_allclose(model.predict(FH), model.best_forecaster_.predict(FH))


def test_an_average_is_saved_and_updated_whole(parts, tmp_path):
    auto, members = parts
    save(auto, tmp_path / "auto")
    new = shops(1)[0][60:70]
    found = load(tmp_path / "auto").update(new, update_params=False)
    for number, (_, member) in enumerate(members):
        save(member, tmp_path / str(number))
    moved = [load(tmp_path / str(k)).update(new, update_params=False).predict(FH) for k in (0, 1)]
    assert found.weights_.min() > 0
    assert_allclose(found.predict(FH), found.weights_[["recursive", "direct"]] @ np.array(moved))


@pytest.mark.parametrize("combine", [True, False])
def test_pretraining_gives_a_new_series_the_season(combine, tmp_path):
    history, new = shops(12).unstack().to_frame("y"), pd.Series([6, 5, 7], DAYS[:3])
    save(AutoRMINARForecaster(combine=combine).pretrain(history), tmp_path / "pretrained")
    forecast = load(tmp_path / "pretrained").fit(new).predict(range(1, 8))
    assert_allclose(forecast, 6 * WEEK[3:10], rtol=0.15)


def test_pretraining_reaches_the_direct_forecaster():
    history, new = shops(12).unstack().to_frame("y"), shops(1, seed=1)[0][:28]
    model = AutoRMINARForecaster().pretrain(history).fit(new)
    direct = DirectRMINARForecaster().pretrain(history).fit(new).predict(FH)
    weight, own = model.weights_["direct"], model.best_forecaster_.predict(FH)
    assert weight > 0
    assert_allclose(model.predict(FH), weight * direct + (1 - weight) * own)


def test_both_members_are_at_hand(parts):
    auto, (_, (weight, direct)) = parts
    assert_allclose(auto.direct_forecaster_.predict(FH), direct.predict(FH))
    assert auto.summary().title.endswith(f"of weight {max(weight, 1 - weight):.2f}")


def test_paths_of_the_average_share_the_shocks_of_the_panel():
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.poisson(50 * rng.gamma(10, 0.1, (300, 1)), (300, 3)))
    auto = AutoRMINARForecaster().fit(y)
    assert 0.2 < auto.weights_["recursive"].mean() < 1
    paths = [auto.sample_paths([1], 4000, series=k)[:, 0] for k in y]
    # By ranks, since one draw from the far tail moves Pearson's correlation by 0.1.
    assert_allclose(pd.DataFrame(paths).T.corr("spearman"), y.corr("spearman"), atol=0.1)


def test_laws_that_are_a_little_too_wide_keep_the_dependence():
    rng = np.random.default_rng(1)
    y = pd.DataFrame(rng.poisson(50 * rng.gamma(10, 0.1, (300, 1)), (300, 3)))
    model = DirectRMINARForecaster().fit(y)
    assert (model.predict_var([1]) > 1.1 * y.var()).all(axis=None)
    paths = pd.DataFrame({k: model.sample_paths([1], 4000, series=k)[:, 0] for k in y})
    assert_allclose(paths.corr("spearman"), y.corr("spearman"), atol=0.1)


def test_a_variance_that_is_far_off_is_not_chosen():
    y = pd.Series(np.random.default_rng(0).poisson(800 * WEEK * np.linspace(1, 1.3, 140)), DAYS)
    level = {"q": [1], "drifting": [True], "sp": [7], "max_coef": [0.1]}
    auto = AutoRMINARForecaster(candidates=level | {"variance": ["poisson", "proportional"]})
    assert 0.5 < auto.fit(y).diagnostics()["MSPR"] < 2


@pytest.mark.parametrize("size", [1e4, 1e6, 1e9])
def test_one_large_series_earns_no_weight_for_a_model_that_fails_the_others(size):
    rng = np.random.default_rng(0)
    truth = 10 * np.resize([1, 1, 1, 1.2, 1.5, 2, 0.5], 372)[:, None] * np.ones(14)
    y = pd.DataFrame(rng.poisson(truth[:365]), pd.date_range("2023-01-02", periods=365))
    large = np.round(size * (1 + rng.uniform(-1e-3, 1e-3, 365).cumsum()))
    model = AutoRMINARForecaster().fit(y.assign(large=large))
    means = (own.predict(range(1, 8)) for own in (model, model.direct_forecaster_))
    average, direct = (np.abs(own.to_numpy()[:, :14] / truth[365:] - 1).mean() for own in means)
    assert average < 1.1 * direct


def test_a_large_neighbour_does_not_choose_the_season_of_a_pool():
    large = 10**6 + np.random.default_rng(0).integers(-1000, 1001, 140).cumsum()
    model = AutoRMINARForecaster(combine=False, pooling="partial").fit(
        shops(12).assign(large=large)
    )
    assert (model.best_params_["sp"] == 7).all()


def test_weights_differ_by_series_where_the_evidence_does():
    rng = np.random.default_rng(0)
    process = RMINARProcess([laws.poisson(0.3)] * 2, laws.poisson(5))
    jagged = rng.poisson(np.tile(rng.uniform(5, 100, (6, 30)), 30))
    y = pd.DataFrame(np.r_[process.simulate(900, 0, n_paths=6), jagged].T)
    members = AutoRMINARForecaster(sp=30).fit(y)._fitted.ensemble.members
    earned = members[0].weight  # before any disagreement at the series' ends
    assert earned[:6].mean() > 0.3
    assert earned[6:].max() < 0.1


@pytest.fixture(scope="module")
def steady():
    """Of an autoregression, which has most of the weight."""
    rng = np.random.default_rng(0)
    y = [30]
    for _ in range(599):
        y.append(rng.binomial(y[-1], 0.6) + rng.poisson(12))
    model = AutoRMINARForecaster().fit(pd.Series(y))
    assert model.weights_["recursive"] > 0.3
    return model


def after(model, new):
    return deepcopy(model).update(pd.Series(new, 600 + np.arange(len(new))), update_params=False)


@pytest.mark.parametrize("new", [[300], [9999], [9999, 30]], ids=str)
def test_a_mistyped_value_leaves_the_average_near_the_direct_forecast(steady, new):
    model = after(steady, new)
    direct = model.direct_forecaster_
    assert_allclose(model.predict(FH), direct.predict(FH), rtol=0.1)
    assert_allclose(*(own.predict_total(FH).ppf(0.99) for own in (model, direct)), rtol=0.15)


@pytest.mark.parametrize("new", [[0] * 40, [150] * 14], ids=["ending", "step"])
def test_the_recursive_model_loses_its_weight_after_a_break(steady, new):
    model = after(steady, new)
    direct = model.direct_forecaster_
    assert_allclose(model.predict(FH), direct.predict(FH))
    assert model.weights_["recursive"] == 0
    assert model.summary().table.equals(direct.summary().table)


def test_a_break_in_a_catalogue_takes_the_weight_of_that_item_alone():
    process = RMINARProcess([laws.poisson(0.5)], laws.poisson(15))
    y = pd.DataFrame(process.simulate(140, 0, n_paths=12).T, DAYS)
    y.iloc[-20:, 0] += 400
    sales = y.rename_axis(index="ds", columns="unique_id").stack().rename("y").reset_index()
    auto, direct = (
        PanelForecaster(kind(sp=1)).fit(sales[:-240]).update(sales[-240:]).predict(1)["mean"]
        for kind in (AutoRMINARForecaster, DirectRMINARForecaster)
    )
    assert auto[0] == pytest.approx(direct[0])
    assert (auto != direct).mean() > 0.5


def test_a_forecast_does_not_depend_on_the_other_steps_that_are_asked(steady):
    model = after(steady, [42])
    assert model.predict([2]).iloc[0] == pytest.approx(model.predict(range(1, 60)).iloc[1])


def test_a_large_panel_is_never_searched_series_by_series(monkeypatch):
    """Its series have opposite signs of persistence, which no pooled model suits."""
    rng = np.random.default_rng(0)
    columns = [signal.lfilter([1], [1, 0.9 * (-1) ** k], rng.normal(0, 9, 300)) for k in range(70)]
    y = pd.DataFrame(np.rint(columns).T)
    monkeypatch.delattr(SelectionLearner, "_search_each")
    forecast = AutoRMINARForecaster().fit(y).predict([1]).iloc[0]
    truth = -0.9 * (-1.0) ** np.arange(70) * y.iloc[-1]
    assert np.corrcoef(forecast, truth)[0, 1] > 0.97


def test_paths_are_of_one_series_at_a_time():
    model = DirectRMINARForecaster().fit(pd.DataFrame({"a": [1, 2, 3] * 9, "b": [2, 0, 1] * 9}))
    with pytest.raises(TypeError, match="one label"):
        model.sample_paths(2, series=["a", "b"])


@pytest.mark.parametrize(
    ("n_series", "earned", "weight"),
    [
        (1, 0.2, 0),
        (1, 0.26, 0.26),
        (101, 0.2, 0),
        (101, 0.26, 0.26),
        (300, 0.26, 0),
        (300, 0.9, 0.9),
    ],
)
def test_a_panel_does_without_a_model_of_little_weight(n_series, earned, weight, monkeypatch):
    monkeypatch.setattr(averaging, "could_lead", lambda scores: False)
    monkeypatch.setattr(averaging, "series_differ", lambda scores: n_series > 100)
    monkeypatch.setattr(averaging.Evidence, "weight", lambda self, prior=0: np.array([earned]))
    y = pd.DataFrame(np.random.default_rng(0).poisson(20, (40, n_series)))
    assert AutoRMINARForecaster().fit(y).weights_["recursive"].max() == weight
