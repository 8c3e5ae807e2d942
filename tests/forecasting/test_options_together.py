"""Options and names that one part of the package must honour as the others do."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import INGARCHForecaster, RMINARForecaster, VectorRMINARForecaster, panel, plotting
from sk_rminar.evaluation import order_table

Y = pd.Series(np.random.default_rng(0).poisson(5, 80))


@pytest.mark.parametrize("kind", [RMINARForecaster, INGARCHForecaster, VectorRMINARForecaster])
@pytest.mark.parametrize("sp", [1, "auto"])
def test_harmonics_without_a_season_warn(kind, sp):
    with pytest.warns(UserWarning, match="harmonics is not used"):
        model = kind(sp=sp, harmonics=2).fit(Y)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "harmonics")
        kind(sp=7, harmonics=2).fit(Y)
        assert_allclose(model.predict([1, 2]), kind(sp=sp, harmonics=0).fit(Y).predict([1, 2]))


@pytest.mark.parametrize("options", [{"trend": "damped"}, {"upper": 30}])
def test_order_table_of_a_model_without_stationary_moments(options):
    table = order_table(Y, p=[1], forecaster=RMINARForecaster(**options))
    assert table["model_mean"].isna().all()
    assert_allclose(table["MAR"], RMINARForecaster(**options).fit(Y).diagnostics()["MAR"])


def test_an_update_names_the_value_that_is_outside_the_support():
    signed = RMINARForecaster().fit(Y - 5)
    with pytest.raises(ValueError, match=r"\(1\.5 at 80\) outside the support"):
        signed.update(pd.Series([1.5, -2.0], [80, 81]), update_params=False)


def test_a_far_quantile_is_drawn():
    sales = pd.DataFrame({"unique_id": "a", "ds": Y.index, "y": Y})
    forecasts = panel.forecast(RMINARForecaster(), sales, 2, quantiles=[1e-5])
    (ax,) = plotting.plot_panel(sales, forecasts)
    assert "q1e-05" in ax.get_legend_handles_labels()[1]


def test_titles_do_not_spell_out_tables():
    model = VectorRMINARForecaster(mask=np.ones((2, 2)), exposure={"a": 1, "b": 2})
    model.fit(pd.DataFrame({"a": Y, "b": Y[::-1].to_numpy()}))
    title = "VectorRMINARForecaster(exposure='<by series>', mask='<matrix>')"
    assert model.summary().title == title
    assert plotting.plot_diagnostics(model, series="a")[0, 0].figure.get_suptitle() == title
