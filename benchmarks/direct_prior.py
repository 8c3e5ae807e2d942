"""Learn the direct forecaster's prior from simulated panels: ``python -m benchmarks.direct_prior``.

The prior belongs to the exact filters and inputs, so run this after any change to them.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks._simulator import simulate
from sk_rminar._data.batch import Batch
from sk_rminar._kernels import direct
from sk_rminar._models.direct import regression
from sk_rminar._models.direct.filters import Filters
from sk_rminar._models.direct.periods import Setup
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.direct.training import draw_cells, training_rows

N_PANELS = 10_000
ROWS_PER_PANEL = 100
# longer training fits the simulator, not real data
STEPS = 2500
BATCH = 1024
RATE = 0.004
PULL = 2e-4
# Real data differ from simulated ones. Noise in the inputs keeps the prior from leaning on fine differences.
INPUT_NOISE = 0.35
# this share of the panels looks so many times further than a fit does
REACH = 4
FAR_SHARE = 0.5
# The intercepts to start from: trust in good records; then the log weights, shifts and log spreads
# of a narrow component, a main one, a wide one and a slump.
START = [-0.5, -0.5, 0, -0.5, 0] + [0, 0, -1.5, -3] + [0, 0, 1, -1.5] + [-0.5, 0.7, 2.5, 1]


def panel_rows(rng: np.random.Generator) -> np.ndarray:
    values, periods, neighbours = simulate(rng)
    batch = Batch.from_rows(values.T)
    setup = Setup(periods, bool((values < 0).any()))
    if neighbours is not None:
        batch = replace(batch, neighbour_mean=(neighbours @ values.T).ravel())
    scaling = Scaling.plain(batch, setup.signed).centred(batch)
    filters = Filters.start(setup, scaling, np.arange(len(batch)), len(batch)).extended(batch)
    cells = draw_cells(
        batch, setup.horizon * (REACH if rng.random() < FAR_SHARE else 1), ROWS_PER_PANEL, rng
    )[0]
    return training_rows(filters, batch, cells, None)


def learn_prior(n_panels: int = N_PANELS, steps: int = STEPS, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    used = 0
    rows = np.empty(n_panels * ROWS_PER_PANEL, direct.ROW)
    for _ in range(n_panels):
        new = panel_rows(rng)
        new["inputs"][:, :-1] += INPUT_NOISE * rng.normal(size=new["inputs"][:, :-1].shape)
        rows[used : used + len(new)] = new
        used = used + len(new)
    start = np.zeros(direct.MATRIX_SHAPE, dtype=np.float32)
    start[-1, -len(START) :] = START
    return regression.descend(start, rows, rng.permutation(used), steps, BATCH, RATE, PULL)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default=Path(regression.__file__).with_name("prior.npy"))
    np.save(parser.parse_args().output, learn_prior())
