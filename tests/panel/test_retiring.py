"""Retired items are left out until they sell again."""

import warnings

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from sk_rminar import RMINARForecaster, load, save
from sk_rminar.panel import PanelForecaster
from tests.panel.catalogues import days, item, of, sales, tidy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FRAME = sales(4, 110)
OTHERS = FRAME[FRAME["unique_id"] != "i01"]


@pytest.mark.parametrize(
    ("library", "gaps"), [("pandas", "error"), ("polars", "zero"), ("dask", "zero")]
)
def test_an_item_is_left_out_until_it_sells_again(library, gaps, tmp_path):
    convert = {"pandas": lambda f: f, "dask": lambda f: dd.from_pandas(f, 2)}.get(library)
    convert = convert or pytest.importorskip("polars").from_pandas

    def read(result):
        return tidy(result.to_pandas() if library == "polars" else result)

    with dask.config.set(scheduler="sync"):
        model = PanelForecaster(RMINARForecaster(p=0, gaps=gaps)).fit(convert(days(FRAME, 0, 59)))
        before = read(model.predict(2))
        save(model.retire(convert(of(FRAME, "i01"))["unique_id"]), tmp_path / "model")
        model = load(tmp_path / "model")
        kept = before[before["unique_id"] != "i01"].reset_index(drop=True)
        assert_frame_equal(read(model.predict(2)), kept)
        no_sale = [days(OTHERS, 60, 99), item("i01", 59, [9, 0])]  # a restated row, and a zero
        model.update(convert(pd.concat(no_sale, ignore_index=True)), refit=True)
        assert model.report_["status"].tolist() == ["ok", "retired", "ok", "ok"]
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            found = read(model.predict(1))
            assert "i01" not in set(read(model.reorder_points(2))["unique_id"])
            total = model.aggregate(OTHERS[["unique_id"]], 1, n_paths=2)
        total = total.compute() if library == "dask" else total
        assert total["mean"].sum() == pytest.approx(found["mean"].sum())
        model.update(convert(days(FRAME, 100, 100)), refit="params")
        back = of(read(model.predict(2)), "i01")["mean"].mean()
        assert back == pytest.approx(of(before, "i01")["mean"].mean(), rel=0.05)


def test_ids_in_any_form_and_none_that_is_unknown():
    model = PanelForecaster(RMINARForecaster()).fit(FRAME)
    with pytest.raises(ValueError, match="does not have 1 of these ids .first 'x'"):
        model.retire(["i00", "x"])
    assert len(model.retire([]).predict(1)) == 4
    for left, ids in zip((3, 2, 0), ("i00", {"i01"}, FRAME), strict=True):
        assert len(model.retire(ids).predict(1)) == left
    assert model.aggregate(FRAME[["unique_id"]], 1)["mean"].tolist() == [0]
