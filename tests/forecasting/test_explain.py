import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import (
    AutoRMINARForecaster,
    DirectRMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    VectorRMINARForecaster,
    plotting,
)

N = 560
DAYS = pd.date_range("2022-01-03", periods=N + 14)
TIME = np.arange(N + 14)
RNG = np.random.default_rng(0)
WEEK = np.array([0.7, 0.8, 0.9, 1.0, 1.2, 1.6, 0.8])[TIME % 7]
HOLIDAY = TIME % 47 == 3
X = pd.DataFrame(
    {"promo": 1 * (RNG.random(N + 14) < 0.2), "hours": RNG.uniform(4, 12, N + 14)}, DAYS
)
X.iloc[[N + 2, N + 9], 0] = 1
TRUTH = pd.DataFrame(
    {
        "level": 200.0,
        "season": WEEK,
        "promo": 1.5 ** X["promo"],
        "holidays": np.where(HOLIDAY, 2.0, 1.0),
        "exposure": X["hours"] / X["hours"][:N].mean(),
    }
)
Y = pd.DataFrame({name: RNG.poisson(TRUTH.prod(axis=1)) for name in "ab"}, DAYS)[:N]
EFFECTS = {
    "sp": 7,
    "holidays": DAYS[HOLIDAY].append(DAYS[-1:] + pd.Timedelta(days=60)),
    "exposure": "hours",
}
FH = np.arange(1, 15)


def product(table):
    return table.drop(columns="mean").prod(axis=1)


@pytest.mark.parametrize(
    "model",
    [
        RMINARForecaster(**EFFECTS),
        RMINARForecaster(**EFFECTS, pooling="partial", trend="damped"),
        INARForecaster(**EFFECTS),
        INGARCHForecaster(**EFFECTS, link="log"),
        MthINGARCHForecaster(**EFFECTS),
        VectorRMINARForecaster(**EFFECTS),
        VectorRMINARForecaster(**EFFECTS, effects_on="mean"),
        DirectRMINARForecaster(**EFFECTS),
        AutoRMINARForecaster(**EFFECTS),
    ],
)
def test_each_true_effect_lands_in_its_column(model):
    table = model.fit(Y, X).explain(FH, X)
    assert list(table) == [*TRUTH, "mean"]
    assert_allclose(table["mean"], model.predict(FH, X).unstack(), rtol=1e-12)
    assert_allclose(product(table), table["mean"], rtol=1e-12)
    assert_allclose(table.loc["b", list(TRUTH)], TRUTH[N:], rtol=0.1)
    assert_allclose(model.explain([3, 10], X).loc["b"], table.loc["b"].iloc[[2, 9]], rtol=1e-6)
    closed = model.explain(FH, X.assign(hours=0.0))
    assert (closed["exposure"] == 0).all()
    assert_allclose(closed["level"], table["level"], rtol=0.02)


@pytest.mark.parametrize(
    "model", [RMINARForecaster(sp=7), VectorRMINARForecaster(sp=7), DirectRMINARForecaster()]
)
def test_signed_columns_add_up(model):
    truth = pd.DataFrame({"level": -5.0, "season": 20 * (WEEK - 1), "promo": 8.0 * X["promo"]})
    y = pd.DataFrame(
        {
            name: truth.sum(axis=1) + np.random.default_rng(k).normal(size=N + 14)
            for k, name in enumerate("ab")
        }
    )
    table = model.fit(y[:N], X[["promo"]]).explain(FH, X[["promo"]]).loc["a"]
    assert_allclose(table[list(truth)].sum(axis=1), model.predict(FH, X[["promo"]])["a"], atol=1e-9)
    assert_allclose(table[list(truth)], truth[N:], atol=0.7)


@pytest.mark.parametrize(
    "model",
    [RMINARForecaster(sp=12, trend="linear"), DirectRMINARForecaster(), AutoRMINARForecaster()],
)
def test_a_trend_lands_in_the_level(model):
    level = 500 * 1.01 ** np.arange(132)
    season = 1 + 0.3 * np.sin(np.pi * np.arange(132) / 6)
    y = pd.Series(
        np.random.default_rng(0).poisson(level * season),
        pd.period_range("2000", periods=132, freq="M"),
    )
    table = model.fit(y[:120]).explain(FH[:12])
    assert_allclose(product(table), model.predict(FH[:12]), rtol=1e-12)
    assert_allclose(table["season"], season[120:], rtol=0.08)
    assert_allclose(table["level"], level[120:], rtol=0.06)


def test_the_direct_season_has_the_year_too():
    time = np.arange(4 * 365 + 104)
    season = (1 + 0.4 * np.sin(2 * np.pi * time / 365.25)) * WEEK[time % 7]
    y = pd.Series(
        np.random.default_rng(0).poisson(100 * season), pd.date_range("2020", periods=len(time))
    )
    table = DirectRMINARForecaster().fit(y[:-14]).explain(FH)
    assert_allclose(table["season"], season[-14:], rtol=0.12)
    assert_allclose(table["level"], 100, rtol=0.12)


@pytest.mark.filterwarnings("ignore:In 1 series the model's mean passes upper")
def test_a_bound_takes_from_the_input_that_would_pass_it():
    x = pd.DataFrame({"heat": np.r_[np.random.default_rng(0).random(300), 0.5, 4.0]})
    y = pd.Series(np.random.default_rng(1).binomial(40, 0.3 * np.exp(x["heat"][:300] * 0.8)))
    model = RMINARForecaster(p=0, upper=40).fit(y, x[:300])
    table = model.explain([1, 2], x[300:])
    assert_allclose(product(table), model.predict([1, 2], x[300:]), rtol=1e-12)
    assert_allclose(table["level"], 12 * np.exp(0.8 * x["heat"][:300].median()), rtol=0.05)
    assert 39 < table["mean"].iloc[1] < 40


def test_a_regressor_in_the_recursion_keeps_what_it_carries_over():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"promo": np.r_[rng.random(2000) < 0.2, 1, 0, 0]})
    y = [20]
    for promo in x["promo"][1:2000]:
        y.append(rng.poisson(10 + 0.5 * y[-1] + 20 * promo))
    table = (
        INGARCHForecaster(q=0, link="identity")
        .fit(pd.Series(y), x[:2000])
        .explain([1, 2, 3], x[2000:])
    )
    assert_allclose(table["mean"] - table["level"], [20, 10, 5], rtol=0.1)


def test_categories_share_a_column_and_names_never_clash():
    x = pd.DataFrame({"season": np.resize(list("aaabc"), 103), "mean": np.resize([0, 0, 1], 103)})
    y = x["season"].map({"a": 100, "b": 200, "c": 50})[:100] + np.resize([1, -1], 100)
    model = RMINARForecaster(p=0).fit(y, x[:100])
    table = model.explain([1], x.assign(season="b")[100:])
    assert list(table) == ["level", "season", "x_season", "x_mean", "mean"]
    assert_allclose(table.iloc[0], [100, 1, 2, 1, 200], rtol=0.02)
    with pytest.raises(ValueError, match="explain is for the future"):
        model.explain([0, 1], x)


def test_the_automatic_forecaster_has_the_effects_that_it_uses():
    for combine in (True, False):
        model = AutoRMINARForecaster(**EFFECTS, combine=combine, max_p=1).fit(Y["a"], X)
        assert_allclose(np.exp(model.effects_[["promo", "holiday"]]), [1.5, 2.0], rtol=0.05)


def test_the_picture_adds_up_in_units_and_keeps_names_as_text():
    name = r"_cut $5 \or $6"
    table = pd.DataFrame(
        {"level": 10.0, "season": [0.5, 2], name: [3.0, 1], "idle": 1.0, "mean": [15.0, 20]}
    )
    ax = plotting.plot_explanation(pd.concat({name: table, "other": table}), series=name)
    bars = [[(bar.get_y(), bar.get_height()) for bar in own] for own in ax.containers]
    assert bars == [[(10, -5), (10, 10)], [(10, 10), (20, 0)]]
    assert [text.get_text() for text in ax.get_legend().get_texts()][2:] == ["Season", name]
    ax.figure.canvas.draw()
    with pytest.raises(ValueError, match="one series of the 2"):
        plotting.plot_explanation(pd.concat({"a": table, "b": table}))
    with pytest.raises(ValueError, match="do not make up the mean"):
        plotting.plot_explanation(table.drop(columns=name))
