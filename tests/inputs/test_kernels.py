"""The terms and the whitening, against plain NumPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from sk_rminar._data.batch import Batch
from sk_rminar._kernels import direct
from sk_rminar._models.inputs.sources import Source
from sk_rminar._models.inputs.terms import Basis, Design, Runs, Term, Week

RNG = np.random.default_rng(0)


def test_terms_are_their_formulas():
    X = RNG.lognormal(0, 0.5, (60, 2))
    X[[5, 41], 0] = np.nan
    profile = RNG.normal(size=(1, 28))
    sources = (Source(0, "log", 0.5, None, 2.0, -0.1, 0.2), Source(0, "blank"), Source(1))
    terms = [Term(0), Term(0, 0.05), Term(2, -0.3), Term(0, None, 2, 7), Term(1)]
    terms += [Term(2, modifier=name) for name in ("day_off", "workday", "midnight", "sin1")]
    basis = Basis(sources, (), tuple(terms), Week(7, 4, (3, 2, 6)))
    batch = Batch.from_rows(np.zeros(50), X[:50])
    whole = Runs(*np.array([[0], [0], [60]]))
    design = Design(basis, np.array([[0.3, 0, 1.0]]), profile, batch, whole, X[None, 50:])

    raw = (np.log(X[:, 0] + 0.5) - 0.3) / 2
    edge = raw.clip(-0.1, 0.2)
    first = np.nan_to_num(edge + 0.15 * np.tanh((raw - edge) / 0.15))
    second = X[:, 1] - 1
    phase = np.arange(60) % 28
    hour = phase % 4
    expected = [first, np.maximum(first - 0.05, 0), np.minimum(second + 0.3, 0)]
    expected += [sum(pd.Series(first).shift(lag, fill_value=0) for lag in range(2, 8)) / 6]
    expected += [np.isnan(X[:, 0])]
    expected += [
        second * (profile[0, like] - profile[0, phase])
        for like in (12 + hour, 24 + hour, phase - hour)
    ]
    expected += [second * np.sin(np.pi * hour / 2)]
    assert (raw != edge).sum() > 10
    assert_allclose(design.matrix(), np.array(expected, float), atol=1e-12)
    points = Runs(*np.array([[0, 0, 0], [55, 3, 49], [56, 4, 51]]))
    assert_allclose(replace(design, runs=points).matrix(), design.matrix()[:, [55, 3, 49, 50]])


def test_whitening_is_generalised_least_squares():
    n, drift, persistent, decay = 40, 0.03, 0.4, 0.7
    columns = RNG.normal(size=(3, n))
    noise = RNG.uniform(0.1, 2, n)
    noise[[0, 17]] = np.inf
    arrays = np.array([drift]), np.array([persistent])
    rows, _ = direct.whiten(
        columns, noise, *arrays, decay, np.array([0, n]), np.zeros(n, np.int64), 1
    )
    t = np.flatnonzero(np.isfinite(noise))
    walk = 1e4 + drift * np.minimum.outer(t, t)
    covariance = walk + persistent * decay ** np.abs(t - t[:, None]) + np.diag(noise[t])
    assert_allclose(
        rows.T @ rows, columns[:, t] @ np.linalg.solve(covariance, columns[:, t].T), rtol=1e-6
    )
