from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sk_rminar import load
from sk_rminar._data.batch import Batch
from sk_rminar._models.direct.filters import Cells, Filters
from sk_rminar._models.direct.model import prior
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.direct.seasons import Seasons
from sk_rminar._models.direct.training import draw_cells, training_rows
from tests.direct import reference
from tests.direct.data import ragged
from tests.helpers import ROOT

PERIODS = [(1.0,), (7.0,), (4.0, 28.0), (7.0, 52.18, 30.4)]
BOTH_SIGNS = pytest.mark.parametrize("signed", [False, True])
FORMAT2 = (
    load(ROOT / "tests/saved/format2/direct.zip")._fitted.ensemble.members[0].fit.filters.model
)
BOTH_MODELS = pytest.mark.parametrize("model", [FORMAT2, prior()], ids=["format2", "prior"])


def filters_of(y, periods, signed, around=None, model=FORMAT2):
    batch = replace(
        Batch.from_rows(y.T), neighbour_mean=None if around is None else around.T.ravel()
    )
    scaling = Scaling(signed, None, None, *np.ones((2, len(batch))))
    return Filters.of_sample(model, Seasons(periods), scaling, batch, np.arange(len(batch))), batch


def drawn_rows(signed, count=300, model=FORMAT2):
    filters, batch = filters_of(ragged(signed).to_numpy(), (7.0,), signed, model=model)
    cells = draw_cells(batch, 30, count, np.random.default_rng(0))[0]
    return training_rows(filters, batch, cells, None)


@BOTH_SIGNS
@pytest.mark.parametrize("periods", PERIODS)
@pytest.mark.parametrize("linked", [False, True])
def test_rows_equal_the_plain_filters(periods, signed, linked):
    y = ragged(signed).to_numpy()[:, 1:]
    around = np.roll(y, 1, axis=1) / 2 if linked else None
    filters, batch = filters_of(y, periods, signed, around)
    series, ahead = (grid.ravel() for grid in np.meshgrid(np.arange(4), [1, 2, 9, 60, 400]))
    cells = Cells(series, np.full(20, len(y)), len(y) + ahead - 1, np.ones(20))
    moments = filters.seasons.positions(batch.context.calendar, np.arange(len(y) + 400))
    panel, plain = reference.filter_panel(y, filters.setup, moments, around)
    for row, features, i, h in zip(*filters.rows(batch, cells, None), series, ahead, strict=True):
        for name, expected in plain[i].row(h, panel, 4).items():
            found = (
                features
                if name == "inputs"
                else row[name][..., reference.PLACES]
                if row[name].ndim
                else row[name]
            )
            assert_allclose(found, expected, rtol=1e-5, atol=1e-5, err_msg=name)


@BOTH_SIGNS
@pytest.mark.parametrize("periods", PERIODS)
def test_no_row_sees_past_its_origin(periods, signed):
    y = ragged(signed).to_numpy()
    cells = draw_cells(Batch.from_rows(y.T), 30, 3000, np.random.default_rng(0))[0]
    changed = np.r_[y[:90], y[:89:-1] * 3 + 1]
    pairs = (filters_of(values, periods, signed, model=prior()) for values in (y, changed))
    old, new = (f.rows(batch, Cells(*cells, np.ones(3000)), None) for f, batch in pairs)
    assert (cells[1] == 90).any()
    assert_array_equal(
        (old.rows == new.rows) & (old.features == new.features).all(axis=1), cells[1] <= 90
    )


@BOTH_SIGNS
@BOTH_MODELS
def test_components_equal_the_plain_regression(signed, model):
    rows, features = drawn_rows(signed, model=model)
    rows["idle_odds"] = 0
    rows["zero_limits"] = [-np.inf, np.inf]
    found = model.gate(model.kernel_weights()).components(rows, features)
    plain = (model, model.weights, rows, features)
    expected = np.stack(reference.with_limited_tail(rows, *reference.components(*plain)), axis=-1)
    odds = reference.zero_odds(*plain)
    expected[..., 0] /= 1 + odds[:, None]
    assert_allclose(found[:, :-2], expected, rtol=2e-4, atol=1e-4)
    assert_allclose(found[:, -2], np.outer(odds / (1 + odds), [1, 0, 0]), rtol=2e-4)
    assert not found[:, -1].any()  # these series have no bursts


def test_the_hidden_units_are_rectified_sums_of_the_features():
    inputs = drawn_rows(False, model=prior()).features
    features, units = np.hsplit(inputs, [len(prior().features)])
    assert 0.05 < (units > 0).mean() < 0.95
    assert_allclose(units, np.maximum(features @ prior().hidden, 0), atol=1e-5)


@BOTH_SIGNS
@BOTH_MODELS
def test_the_gradient_is_that_of_the_plain_loss(signed, model):
    rows, features = drawn_rows(signed, model=model)
    matrix = model.weights.astype(float)

    def mean(at):
        parts = np.prod(reference.components(model, at, rows, features)[:2], axis=0)
        return parts.sum(axis=1) / (1 + reference.zero_odds(model, at, rows, features))

    centre = mean(matrix)
    unit = 4 * rows["scale"] ** 2 + (0 if signed else centre) + (centre - rows["blend"]) ** 2
    usual = (rows["target"] - centre) ** 2 < unit  # wild rows have their slopes cut
    # Beyond a limit an output still has a slope back.
    usual &= (reference.outputs(model, matrix, features, end="log_spread") < 8).all(axis=1)
    usual &= (reference.outputs(model, matrix, features, "zero/") < 7).all(axis=1)

    def loss(at):
        squares = (rows["target"] - mean(at)) ** 2 / unit / 4
        losses = squares - reference.log_likelihood(model, at, rows, features)
        return (rows["weight"] * losses)[usual].sum()

    found = model.gate(model.kernel_weights()).gradient(rows[usual], features[usual])[0]
    rng = np.random.default_rng(0)
    for output in range(matrix.shape[1]):
        step = np.zeros_like(matrix)
        step[:, output] = 1e-6 * rng.normal(size=len(matrix))
        expected = (loss(matrix + step) - loss(matrix - step)) / 2e-6
        slope = (found[:, model.columns] * step).sum() / 1e-6
        assert slope == pytest.approx(expected, rel=5e-3, abs=0.02)


@BOTH_SIGNS
def test_an_expert_that_a_model_lacks_changes_nothing(signed):
    """Neighbours reach the forecast through one expert and a few features alone."""
    y = ragged(signed).to_numpy()[:, 1:]
    kept = [k for k, name in enumerate(FORMAT2.features) if "neighbour" not in name]
    arrays = {
        name: getattr(FORMAT2, name)[kept] for name in ("centre", "scale", "hidden", "weights")
    }
    fewer = replace(FORMAT2, features=tuple(FORMAT2.features[k] for k in kept), **arrays)
    cells = Cells(np.arange(4), np.full(4, len(y)), np.full(4, len(y) + 2), np.ones(4))
    for model, is_same in (fewer, False), (replace(fewer, experts=fewer.experts[:-1]), True):
        pairs = (filters_of(y, (7.0,), signed, around, model) for around in (None, y[::-1] ** 2))
        alone, linked = (filters.components(batch, cells, None) for filters, batch in pairs)
        assert np.array_equal(alone, linked) == is_same


def test_the_kernel_refuses_arrays_of_another_size():
    rows, features = drawn_rows(False, 5)
    with pytest.raises(ValueError, match="a row for each feature"):
        FORMAT2.gate(FORMAT2.kernel_weights()[1:])
    with pytest.raises(ValueError, match="not those of this model"):
        FORMAT2.gate().components(rows, features[:, 1:].copy())
    filters, batch = filters_of(ragged().to_numpy(), (7.0,), False)
    cache = filters.with_cache(batch, 1, None).cache
    with pytest.raises(ValueError, match="layout"):
        replace(filters, cache=cache._replace(states=cache.states[:, 1:].copy())).with_cache(
            batch, 1, None
        )


def test_a_feature_is_its_formula():
    y = np.r_[np.full(20, 3.0), np.nan, np.nan][:, None]
    filters, batch = filters_of(y, (1.0,), signed=False, model=prior())
    cells = Cells(*np.array([[0], [22], [26]]), np.ones(1))  # five steps ahead
    k = prior().features.index("log_horizon")
    found = filters.rows(batch, cells, None).features[0, k] * prior().scale[k] + prior().centre[k]
    assert_allclose(found, np.log(5 + 2), rtol=1e-6)
