from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sk_rminar._data.batch import Batch
from sk_rminar._kernels import direct
from sk_rminar._models.direct.filters import Cells, Filters
from sk_rminar._models.direct.periods import Setup
from sk_rminar._models.direct.regression import prior
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.direct.training import draw_cells, training_rows
from tests.direct import reference
from tests.direct.data import ragged

PERIODS = [(1.0,), (7.0,), (4.0, 28.0), (7.0, 52.18, 30.4)]
BOTH_SIGNS = pytest.mark.parametrize("signed", [False, True])


def filters_of(y, setup, around=None):
    batch = replace(
        Batch.from_rows(y.T), neighbour_mean=None if around is None else around.T.ravel()
    )
    start = Filters.start(
        setup, Scaling.plain(batch, setup.signed), np.arange(len(batch)), len(batch)
    )
    return start.extended(batch), batch


def drawn_rows(signed, count=300):
    filters, batch = filters_of(ragged(signed).to_numpy(), Setup((7.0,), signed))
    cells = draw_cells(batch, 30, count, np.random.default_rng(0))[0]
    return training_rows(filters, batch, cells, None)


@BOTH_SIGNS
@pytest.mark.parametrize("periods", PERIODS)
@pytest.mark.parametrize("linked", [False, True])
def test_rows_equal_the_plain_filters(periods, signed, linked):
    y, setup = ragged(signed).to_numpy()[:, 1:], Setup(periods, signed)
    around = np.roll(y, 1, axis=1) / 2 if linked else None
    filters, batch = filters_of(y, setup, around)
    series, ahead = (grid.ravel() for grid in np.meshgrid(np.arange(4), [1, 2, 9, 60, 400]))
    cells = Cells(series, np.full(20, len(y)), len(y) + ahead - 1, np.ones(20))
    moments = setup.moments(batch.context.calendar, np.arange(len(y) + 400))
    panel, plain = reference.filter_panel(y, setup, moments, around)
    for row, i, h in zip(filters.rows(batch, cells, None), series, ahead, strict=True):
        for name, expected in plain[i].row(h, panel, 4).items():
            assert_allclose(row[name], expected, rtol=1e-5, atol=1e-5, err_msg=name)


@BOTH_SIGNS
@pytest.mark.parametrize("periods", PERIODS)
def test_no_row_sees_past_its_origin(periods, signed):
    y, setup = ragged(signed).to_numpy(), Setup(periods, signed)
    cells = draw_cells(Batch.from_rows(y.T), 30, 3000, np.random.default_rng(0))[0]
    changed = np.r_[y[:90], y[:89:-1] * 3 + 1]
    pairs = (filters_of(values, setup) for values in (y, changed))
    old, new = (f.rows(batch, Cells(*cells, np.ones(3000)), None) for f, batch in pairs)
    assert (cells[1] == 90).any()
    assert_array_equal(old == new, cells[1] <= 90)


@BOTH_SIGNS
def test_components_equal_the_plain_regression(signed):
    rows, found = drawn_rows(signed), np.empty((300, direct.N_COMPONENTS, 3))
    direct.components(prior().matrix, rows, found)
    expected = reference.with_limited_tail(rows, *reference.components(prior().matrix, rows))
    assert_allclose(found, np.stack(expected, axis=-1), rtol=2e-4, atol=1e-4)


@BOTH_SIGNS
def test_the_gradient_is_that_of_the_plain_loss(signed):
    rows, matrix = drawn_rows(signed), prior().matrix.astype(float)

    def mean(at):
        return np.prod(reference.components(at, rows)[:2], axis=0).sum(axis=1)

    centre = mean(matrix)
    unit = 4 * rows["scale"] ** 2 + (0 if signed else centre) + (centre - rows["blend"]) ** 2
    usual = np.flatnonzero((rows["target"] - centre) ** 2 < unit)  # wild rows have their slopes cut
    usual = usual[
        (rows["inputs"][usual] @ matrix[:, 44:] < 8).all(axis=1)
    ]  # and limits are ignored

    def loss(at):
        squares = (rows["target"] - mean(at)) ** 2 / unit / 4
        return (rows["weight"] * (squares - reference.log_likelihood(at, rows)))[usual].sum()

    found = np.empty_like(prior().matrix)
    direct.gradient(prior().matrix, rows, usual, found)
    rng = np.random.default_rng(0)
    for output in range(matrix.shape[1]):
        step = np.zeros_like(matrix)
        step[:, output] = 1e-6 * rng.normal(size=len(matrix))
        expected = (loss(matrix + step) - loss(matrix - step)) / 2e-6
        assert (found * step).sum() / 1e-6 == pytest.approx(expected, rel=5e-3, abs=0.02)
