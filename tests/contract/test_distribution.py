"""The distribution object against skpro's normal one, and against pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from skpro.distributions import Normal

from sk_rminar import RMINARForecaster
from tests.contract.forms import DAYS, MONTHS, Form

WIDE = RMINARForecaster().fit(Form("wide", MONTHS).y(0, 40)).predict_proba(4)
PANEL = RMINARForecaster().fit(Form("panel", DAYS).y(0, 40)).predict_proba(4)
T, D, NEVER = MONTHS[40:44], DAYS[40:44], MONTHS[0]
MASK = np.array([True, False, False, True])


def same(found, expected):
    assert found.shape == expected.shape
    if expected.ndim:
        assert_frame_equal(found.mean(), expected.mean())
    else:
        assert found.mean() == expected.mean()


@pytest.mark.parametrize(
    ("law", "how", "key"),
    [
        (WIDE, "loc", T[[2, 0]]),
        (WIDE, "loc", ([T[1]], ["b", "z"])),
        (WIDE, "loc", (slice(None), "m")),
        (WIDE, "loc", (str(T[1]), "m")),
        (WIDE, "at", (T[1], "m")),
        (WIDE, "iloc", ([3, 3, 0], [1])),
        (WIDE, "iloc", -1),
        (WIDE, "iloc", (1, 2)),
        (WIDE, "iat", (-1, 0)),
        (PANEL, "loc", "a"),
        (PANEL, "loc", ["m", "z"]),
        (PANEL, "loc", pd.Index(["m", "z"])),
        (PANEL, "loc", ("a", D[1])),
        (PANEL, "loc", [("a", D[1]), ("z", D[0])]),
        (PANEL, "loc", (slice(None), D[1])),
        (PANEL, "loc", PANEL.index[::-3]),
        (PANEL, "at", (("a", D[1]), "y")),
    ],
)
def test_indexes_as_skpro_does(law, how, key):
    normal = Normal(law.mean().to_numpy(), 1.0, law.index, law.columns)
    same(getattr(law, how)[key], getattr(normal, how)[key])


@pytest.mark.parametrize(
    ("law", "how", "key"),
    [
        (WIDE, "loc", slice(T[1], T[2])),
        (WIDE, "loc", (MASK, slice("a", "m"))),
        (WIDE, "iloc", (slice(None, None, -2), MASK)),
        (PANEL, "loc", (slice(None), ["y"])),
        (PANEL, "loc", (["a"], ["y"])),
    ],
)
def test_slices_and_masks_as_pandas_does(law, how, key):
    assert_frame_equal(getattr(law, how)[key].mean(), getattr(law.mean(), how)[key])


@pytest.mark.parametrize(
    ("law", "how", "key"),
    [
        (WIDE, "loc", NEVER),
        (WIDE, "loc", [T[0], NEVER]),
        (WIDE, "loc", MONTHS[:2]),
        (WIDE, "loc", (slice(None), ["zz"])),
        (WIDE, "loc", (T[0], "zz")),
        (WIDE, "at", (NEVER, "a")),
        (WIDE, "at", (T[0], "zz")),
        (PANEL, "loc", "zz"),
        (PANEL, "loc", ["a", "zz"]),
        (PANEL, "loc", ("a", DAYS[0])),
        (PANEL, "loc", (slice(None), ["zz"])),
        (PANEL, "at", (("zz", D[0]), "y")),
        (PANEL.iloc[[0, 5]], "loc", ("z", D[1])),
    ],
)
def test_an_absent_label_is_a_key_error(law, how, key):
    with pytest.raises(KeyError):
        getattr(law, how)[key]


@pytest.mark.parametrize("law", [WIDE, PANEL], ids=["wide", "panel"])
def test_empty_subsets(law):
    for empty in (law.head(0), law.tail(0), law.iloc[[]], law.loc[[]], law.loc[law.index[:0]]):
        tables = [empty.mean(), empty.var(), empty.cdf(1), empty.pmf(1), empty.ppf(0.5)]
        assert {t.shape for t in (empty, *tables, empty.sample(), empty.sample(2))} == {
            (0, law.shape[1])
        }
        assert empty.energy().shape == (0, 1)
    assert law.iloc[:, []].mean().shape == (len(law), 0)


def test_equality_is_by_value():
    y = Form("wide", MONTHS).y(0, 40)
    assert WIDE == WIDE.clone() == pickle.loads(pickle.dumps(WIDE))
    assert WIDE.loc[:, ["a"]] == RMINARForecaster().fit(y[["a"]]).predict_proba(4)
    assert WIDE.iat[0, 0] == WIDE.iat[0, 0] != WIDE.iat[0, 1]
    for other in (y + 1, y.add_prefix("_"), y.set_axis(MONTHS[1:41])):
        assert RMINARForecaster().fit(other).predict_proba(4) != WIDE
    assert WIDE.head(2) != WIDE and WIDE != 3
