import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_rminar import INARForecaster, RMINARForecaster, laws, plotting
from sk_rminar.process import INARProcess
from tests.helpers import RECURSIVE, counts, wide


def heights(ax):
    return [bar.get_height() for bar in ax.containers[0]]


def test_correlograms_and_pit_of_a_known_process():
    y = pd.Series(INARProcess([0.5], laws.poisson(1)).simulate(20000, 0))
    assert_allclose(heights(plotting.plot_acf(y, 3)), [0.5, 0.25, 0.125], atol=0.03)
    assert_allclose(heights(plotting.plot_pacf(y, 3)), [0.5, 0, 0], atol=0.03)
    assert_allclose(heights(plotting.plot_pit(INARForecaster().fit(y))), 1, atol=0.06)


def test_the_fan_shows_the_intervals_on_the_given_axes():
    model, ax = RMINARForecaster().fit(counts()), plt.subplots()[1]
    assert plotting.plot_forecast(model, 4, coverage=[0.8], ax=ax) is ax
    drawn = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(drawn) == set(model.predict_interval(4, coverage=0.8).to_numpy().ravel())


@pytest.mark.parametrize("kind", RECURSIVE)
def test_the_sheet_of_a_panel_member_with_a_gap(kind):
    frame = wide(2).set_axis(pd.period_range("2000", periods=120, freq="M")).astype(float)
    frame.iloc[30, 1] = np.nan
    axes = plotting.plot_diagnostics(kind(sp=12).fit(frame), series="s1")
    assert_allclose(axes[0, 0].lines[0].get_ydata(), frame["s1"])
    assert all(ax.has_data() for ax in axes.flat)
    axes[0, 0].figure.canvas.draw()
