"""Forecasters with a bound, an exposure or neighbours, in a catalogue."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sk_rminar import (
    AutoRMINARForecaster,
    DirectRMINARForecaster,
    RMINARForecaster,
    VectorRMINARForecaster,
    load,
    panel,
    save,
)
from sk_rminar._models.auto.search import Search
from sk_rminar.panel import PanelForecaster
from tests.panel.catalogues import DAYS, days, item, of, rows, sales

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SEATS = 10
BOOKED = np.random.default_rng(0).binomial(SEATS, 0.8, (2, 45))


@pytest.mark.parametrize(
    ("forecaster", "upper"),
    [
        (RMINARForecaster(), SEATS),
        (DirectRMINARForecaster(), "seats"),
        (AutoRMINARForecaster(max_p=1), SEATS),
    ],
    ids=repr,
)
def test_a_bound_holds_through_a_catalogues_life(forecaster, upper, monkeypatch, tmp_path):
    def refuse(*arguments, **options):
        raise AssertionError("searched")

    frame = rows(BOOKED, in_stock=BOOKED < 9).assign(seats=SEATS)
    X = pd.DataFrame({"ds": DAYS[:50], "seats": SEATS})
    model = PanelForecaster(forecaster.clone().set_params(upper=upper), available_col="in_stock")
    save(model.fit(days(frame, 0, 43)), tmp_path / "model.zip")
    model = load(tmp_path / "model.zip")
    night = pd.concat([days(frame, 44, 44), item("new", 44, [0], in_stock=True, seats=SEATS)])
    monkeypatch.setattr(Search, "run", refuse)
    for refit in (False, "params"):
        found = model.update(night, refit).predict(2, [0.9999], X)
        assert (found["q0.9999"] == SEATS).all() and found["mean"].between(7, 9).all()
        assert model._catalogue.fitted.parts[0].history.panel.values.max() == SEATS
    assert model.reorder_points(2, 0.9999, X)["reorder_point"].max() == 2 * SEATS
    assert model.aggregate(night[["unique_id"]], 1, [0.9999], X)["q0.9999"][0] <= 3 * SEATS
    with pytest.raises(ValueError, match="above its upper bound"):
        model.update(night.assign(y=SEATS + 1))


def test_a_new_item_borrows_the_rate_of_its_exposure(tmp_path):
    rng, rate = np.random.default_rng(0), 1e-4
    visits = rng.uniform(0.5, 1.5, (8, 60)) * 2e4 * np.arange(1, 9)[:, None]
    frame = rows(rng.poisson(rate * visits), visits=visits)
    model = PanelForecaster(RMINARForecaster(p=0, exposure="visits")).fit(frame)
    save(model, tmp_path / "model.zip")
    model = load(tmp_path / "model.zip").update(item("new", 59, [0], visits=0.0))
    future = pd.DataFrame({"ds": DAYS[60:63], "visits": [0, 1e4, 1e6]})
    found = of(model.predict(3, [0.9], future), "new")
    assert model.report_.loc["new", "status"] == "borrowed" and found["q0.9"][0] == 0
    assert_allclose(found["mean"], rate * future["visits"], rtol=0.15)


FRAME = sales(3, 40)
IDS = ["i02", "i00", "i01"]
LINKS = pd.DataFrame([[0, 1, 0], [0, 0, 1], [1, 1, 0]], IDS, IDS)


def test_one_forecast_uses_the_neighbours():
    forecaster = DirectRMINARForecaster(neighbours=LINKS)
    found = panel.forecast(forecaster, FRAME.sample(frac=1, random_state=0), 2)
    twin = forecaster.clone().fit(FRAME.set_index(["unique_id", "ds"]))
    assert_allclose(found["mean"], twin.predict([1, 2])["y"], rtol=1e-6)
    with pytest.raises(AssertionError):
        assert_frame_equal(found, panel.forecast(DirectRMINARForecaster(), FRAME, 2))
    with pytest.raises(ValueError, match="all the series in one place"):
        panel.forecast(forecaster, dd.from_pandas(FRAME, npartitions=2), 2)
    with pytest.raises(ValueError, match="have no order"):
        panel.forecast(DirectRMINARForecaster(neighbours=LINKS.to_numpy()), FRAME, 2)


@pytest.mark.parametrize(
    "forecaster",
    [
        DirectRMINARForecaster(neighbours=LINKS),
        AutoRMINARForecaster(neighbours=LINKS),
        VectorRMINARForecaster(),
    ],
    ids=lambda own: type(own).__name__,
)
def test_a_catalogue_refuses_series_that_drive_each_other(forecaster):
    model = PanelForecaster(forecaster)
    for call in (lambda: model.fit(FRAME), lambda: model.cross_validate(FRAME, 2)):
        with pytest.raises(ValueError, match="drive each other.*Use panel.forecast"):
            call()
