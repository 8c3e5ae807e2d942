import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sk_rminar import RMINARForecaster
from tests.helpers import RECURSIVE, stacked, wide


@pytest.mark.parametrize("kind", RECURSIVE)
def test_a_ragged_panel_equals_each_series_alone(kind):
    frame = wide(4).astype(float)
    frame.iloc[:30, 1], frame.iloc[90:, 2], frame["s3"] = np.nan, np.nan, frame["s3"] + 0.5
    options = {"combine": False} if "combine" in kind.get_param_names() else {}
    model = kind(sp=12, **options).fit(stacked(frame))
    assert not hasattr(model, "forecasters_")
    found = (
        model.predict([-1, 1, 4]),
        model.predict_quantiles([1, 4]),
        model.predict_total(3).ppf(0.9),
    )
    for name in frame:
        alone = kind(sp=12, **options).fit(frame[name].dropna())
        expected = (
            alone.predict([-1, 1, 4]),
            alone.predict_quantiles([1, 4]),
            alone.predict_total(3).ppf(0.9),
        )
        for ours, theirs in zip(found, expected, strict=True):
            assert ours.loc[name].index.tolist() == theirs.index.tolist()
            assert_allclose(
                ours.loc[name].to_numpy().ravel(), theirs.to_numpy().ravel(), rtol=1e-12
            )


def test_wide_frames_hierarchies_and_several_columns():
    frame = wide(4)
    expected = RMINARForecaster().fit(frame)
    tree = pd.concat({"a": stacked(frame[["s0", "s1"]]), "b": stacked(frame[["s2", "s3"]])})
    assert_array_equal(RMINARForecaster().fit(tree).predict(2)["y"], expected.predict(2).unstack())
    pairs = pd.concat(
        {"a": frame[["s0", "s2"]], "b": frame[["s1", "s3"]].set_axis(["s0", "s2"], axis=1)}
    )
    model = RMINARForecaster().fit(pairs)
    assert_array_equal(model.coef_, expected.coef_)
    assert_array_equal(model.predict_interval(2).loc["b", "s2"], expected.predict_interval(2)["s3"])
    assert_array_equal(
        model.predict_proba(2).ppf(0.3).loc["b", "s0"],
        expected.predict_quantiles(2, alpha=0.3)["s1"][0.3],
    )
    assert_array_equal(
        model.sample_paths(2, 5, series=("b", "s2")), expected.sample_paths(2, 5, series="s3")
    )


def test_bad_series_fall_back_with_one_warning():
    frame = wide(5).astype(float)
    frame.iloc[:-2, 0], frame["s1"], frame["s2"], frame["s3"] = np.nan, 7, frame["s2"] - 5, np.nan
    with pytest.warns(UserWarning, match="4 of 5 series") as caught:
        model = RMINARForecaster(3, variance="poisson").fit(frame)
    assert len(caught) == 1
    assert [reason.split()[0] for reason in model.fallbacks_["reason"]] == [
        "too",
        "constant",
        "negative",
        "no",
    ]
    with pytest.warns(UserWarning, match="NaN"):
        assert_allclose(model.predict([1]).iloc[0, :4], frame.mean()[:4])
    assert model.predict_var([1]).iloc[0, 0] > 0
