"""Nightly updates, new items, bad series and saving."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sk_rminar import (
    AutoRMINARForecaster,
    DirectRMINARForecaster,
    INARForecaster,
    INGARCHForecaster,
    MthINGARCHForecaster,
    RMINARForecaster,
    load,
    panel,
    save,
)
from sk_rminar._forecast.predictive import Request
from sk_rminar._models.auto.search import Search
from sk_rminar.panel import PanelForecaster
from sk_rminar.panel._borrowing import forecast_or_borrow
from tests.panel.catalogues import DAYS, POOLED, days, item, of, sales

FRAME = sales()
PAST, TONIGHT = days(FRAME, 0, 64), days(FRAME, 65, 65)
AUTO = AutoRMINARForecaster(max_p=1)
MODELS = [RMINARForecaster(), POOLED, DirectRMINARForecaster()]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def forecasts(model):
    return model.predict(3, quantiles=[0.9])


@pytest.mark.parametrize("forecaster", MODELS, ids=repr)
def test_updates_equal_those_of_the_forecaster(forecaster):
    model = PanelForecaster(forecaster).fit(PAST)
    assert_frame_equal(forecasts(model), panel.forecast(forecaster, PAST, 3, quantiles=[0.9]))
    twin = forecaster.clone().fit(PAST.set_index(["unique_id", "ds"]))
    restated = pd.concat([days(of(FRAME, "i02"), 66, 66).assign(y=30), days(FRAME, 68, 69)])
    for new in (TONIGHT, days(FRAME, 66, 67), restated):
        assert model.update(new) is model
        whole = pd.concat([days(FRAME, 66, 67), new]) if new is restated else new
        whole = whole.drop_duplicates(["unique_id", "ds"], keep="last")
        twin.update(whole.set_index(["unique_id", "ds"]).sort_index(), update_params=False)
        assert_allclose(model.predict(3)["mean"], twin.predict([1, 2, 3])["y"], rtol=1e-6)
    assert model.report_["reason"].str.contains("restated").tolist() == [0, 0, 1, 0, 0, 0]


@pytest.mark.parametrize("gaps", ["error", "zero", "unknown"])
def test_a_restated_row_leaves_the_days_after_it_alone(gaps):
    right = pd.concat([PAST, TONIGHT], ignore_index=True)
    right.loc[50, "y"] = 40
    forecaster = RMINARForecaster(p=0, gaps=gaps)
    model = (
        PanelForecaster(forecaster).fit(PAST).update(pd.concat([right[50:51], TONIGHT]), "params")
    )
    assert_allclose(model.predict(1)["mean"], right.groupby("unique_id")["y"].mean())


@pytest.mark.parametrize("refit", ["params", True])
@pytest.mark.parametrize("forecaster", MODELS, ids=repr)
def test_refitting_equals_a_new_fit(forecaster, refit):
    new = pd.concat([TONIGHT, item("new", 40, np.arange(26) % 5)])
    found = PanelForecaster(forecaster).fit(PAST).update(new, refit)
    wanted = PanelForecaster(forecaster).fit(pd.concat([PAST, new]))
    assert_frame_equal(forecasts(found), forecasts(wanted), rtol=1e-6)


@pytest.mark.parametrize("n", [2, 12])
def test_there_is_no_new_search_unless_asked(n, monkeypatch, tmp_path):
    def refuse(*arguments, **options):
        raise AssertionError("searched")

    frame = sales(n, 45)
    model = PanelForecaster(AUTO).fit(days(frame, 0, 39))
    chosen = model.report_["model"]
    monkeypatch.setattr(Search, "run", refuse)
    model.update(pd.concat([days(frame, 40, 41), item("new", 40, [7, 9]), item("none", 41, [0])]))
    save(model, tmp_path / "model.zip")
    kept, model = forecasts(model), load(tmp_path / "model.zip")
    assert_frame_equal(forecasts(model), kept)
    assert 3 < of(kept, "new")["mean"].mean() < 13 and of(kept, "none")["mean"].min() > 1
    model.update(days(frame, 41, 41), refit="params")
    assert model.report_["model"][chosen.index].equals(chosen)
    assert not np.allclose(forecasts(model)["mean"], kept["mean"], rtol=1e-6)
    monkeypatch.undo()
    model.update(item("i00", 42, [-2])).update(item("i00", 43, [3]), refit="params")
    assert np.isfinite(forecasts(model)["mean"]).all()


@pytest.mark.parametrize(
    "forecaster", [*MODELS, INARForecaster(), INGARCHForecaster(), MthINGARCHForecaster()], ids=repr
)
def test_new_items_borrow_from_the_pool(forecaster):
    new = [item("zero", 65, [0]), item("blank", 65, [np.nan]), item("big", 62, [60, 55, 70, 62])]
    model = PanelForecaster(forecaster).fit(PAST).update(pd.concat([TONIGHT, *new]))
    found = model.predict(7, quantiles=[0.1, 0.9])
    for name in ("zero", "blank"):
        own = of(found, name)
        assert 6.5 < own["mean"].mean() < 9.5 and (own["q0.9"] > own["q0.1"] + 4).all()
        assert own.loc[own["mean"].idxmax(), "ds"].day_name() == "Saturday"
        assert model.report_.loc[name, "status"] == "borrowed"
    assert 35 < of(found, "big")["mean"].mean() < 100
    later = np.random.default_rng(0).poisson(30, 40)
    for first in range(0, 40, 10):
        model.update(item("zero", 66 + first, later[first : first + 10]))
    assert 24 < of(model.predict(7), "zero")["mean"].mean() < 36
    assert model.report_.loc["zero", "status"] == "new"


def test_a_borrowed_law_agrees_with_its_paths():
    model = PanelForecaster(POOLED).fit(pd.concat([PAST, item("new", 64, [0])]))
    part = model._catalogue.fitted.parts[0]
    request = Request(part.panel.batch, np.array([6]), np.array([1]), np.array([[1, 2, 5]]))
    found = forecast_or_borrow(part, request, model._catalogue.shared.peers)
    paths = found.paths(40_000)[0]
    assert_allclose(found.mean()[0], paths.mean(axis=1), rtol=0.02)
    assert_allclose(found.covariances()[0], np.cov(paths), rtol=0.2)
    assert_allclose(
        found.total().quantiles([0.1, 0.9])[0], np.quantile(paths.sum(0), [0.1, 0.9]), atol=1
    )


@pytest.mark.parametrize("forecaster", MODELS, ids=repr)
def test_returns_are_clipped_or_kept(forecaster):
    new = TONIGHT.assign(y=TONIGHT["y"].mask(TONIGHT["unique_id"] == "i01", -3))
    clipped = PanelForecaster(forecaster, returns="clip").fit(PAST).update(new)
    plain = PanelForecaster(forecaster).fit(PAST).update(new.assign(y=new["y"].clip(0)))
    assert_frame_equal(forecasts(clipped), forecasts(plain))
    kept = PanelForecaster(forecaster).fit(PAST).update(new)
    assert_frame_equal(forecasts(kept), forecasts(plain))
    for model in (clipped, kept):
        assert model.report_["n_returns"].tolist() == [0, 1, 0, 0, 0, 0]
    with pytest.warns(UserWarning, match="1 series .first 'i01'. it has negative values"):
        kept.update(item("i01", 66, [-2, -4, -1]))
    assert "not forecast as counts" in kept.report_.loc["i01", "reason"]


def faulty(first):
    return {
        "duplicate": item("bad", first, [1, 2, 3]).iloc[[0, 1, 1]],
        "gap": item("bad", first, [1, 2, 3]).iloc[[0, 2]],
        "infinite": item("bad", first, [1, np.inf]),
        "'many'": item("bad", first, [1, "many"]),
        "negative": item("bad", first, [1, -1]),
        "grid|gap|frequency": item("bad", first, [1, 2]).assign(
            ds=DAYS[first] + pd.to_timedelta([0, 700], "min")
        ),
        "missing": item("bad", first, [1, 2]).assign(ds=[DAYS[first], pd.NaT]),
    }


@pytest.mark.parametrize("fault", faulty(0))
def test_one_bad_series_is_refused_or_skipped(fault):
    forecaster, bad = RMINARForecaster(support="counts"), faulty(63)[fault]
    strict = PanelForecaster(forecaster).fit(PAST)
    before = forecasts(strict)
    for call in (strict.fit, strict.update):
        with pytest.raises((ValueError, TypeError), match=fault):
            call(pd.concat([PAST, bad]))
    assert_frame_equal(forecasts(strict), before)
    lenient = PanelForecaster(forecaster, errors="skip")
    for call in (lenient.fit, lenient.update):
        with pytest.warns(UserWarning, match="1 series were skipped .first 'bad'"):
            call(pd.concat([bad, PAST]))
        assert_frame_equal(forecasts(lenient), before)
        report = lenient.report_
        assert report["status"].tolist() == ["skipped"] + ["ok"] * 6
        assert report["reason"].str.contains(fault)["bad"]
    assert lenient.update(item("bad", 63, [4, 5])).report_.loc["bad", "status"] != "skipped"


@pytest.mark.parametrize("gaps", ["error", "zero"])
def test_a_skipped_night_is_unknown_and_does_not_block_the_next(gaps):
    model = PanelForecaster(RMINARForecaster(p=0, gaps=gaps), errors="skip").fit(PAST)
    model.update(pd.concat([TONIGHT, TONIGHT[:1]]))
    assert model.report_["status"].tolist() == ["skipped"] + ["ok"] * 5
    model.update(days(FRAME, 66, 66), refit=True)
    assert (model.report_["status"] == "ok").all()
    assert_allclose(model.predict(1)["mean"][0], of(FRAME, "i00")["y"][:67].drop(65).mean())


def test_all_bad_is_an_error_and_so_is_an_unfitted_model():
    with pytest.raises(ValueError, match="Every series was skipped.*duplicate"):
        PanelForecaster(POOLED, errors="skip").fit(pd.concat([PAST, PAST]))
    with pytest.raises(ValueError, match="not been fitted"):
        PanelForecaster(POOLED).predict(1)


def test_a_missing_column_is_named_with_its_role():
    model = PanelForecaster(RMINARForecaster(), available_col="up")
    with pytest.raises(ValueError, match="'up'.*available_col"):
        model.fit(PAST)
    with pytest.raises(ValueError, match="'up'.*the columns that fit used"):
        model.fit(PAST.assign(up=True)).update(TONIGHT)


@pytest.mark.parametrize("n_items, day", [(30, 395), (30, 39), (30, 30), (12, 32)])
def test_a_mistyped_date_does_not_move_the_others(n_items, day):
    frame = sales(n_items, 30)
    model = PanelForecaster(RMINARForecaster(gaps="zero")).fit(frame)
    before = model.predict(2)
    with pytest.warns(UserWarning, match="far beyond"):
        model.update(item("i00", day, [3]))
    assert_frame_equal(model.predict(2), before)


def test_the_model_has_its_own_copy_and_survives_saving(tmp_path):
    frame = PAST.astype({"y": float, "unique_id": "category"}).assign(in_stock=True)
    model = PanelForecaster(DirectRMINARForecaster(), available_col="in_stock", errors="skip")
    plain = PanelForecaster(RMINARForecaster()).fit(frame)
    before = forecasts(plain)
    model.fit(frame)
    frame.loc[:, "y"] = 0.0
    assert_frame_equal(forecasts(plain), before)
    new = pd.concat([TONIGHT, item("new", 65, [2]), item("bad", 65, [np.inf])]).assign(
        in_stock=False
    )
    save(model.update(new), tmp_path / "model.zip")
    copies = [load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(model))]
    assert b"sk_rminar._" not in pickle.dumps(model)
    later = days(FRAME, 66, 66).assign(in_stock=True)
    wanted = forecasts(model.update(later))
    assert wanted["unique_id"].cat.categories[-1] == "new"
    for again in copies:
        assert_frame_equal(forecasts(again.update(later)), wanted)
        assert_frame_equal(again.report_, model.report_)
