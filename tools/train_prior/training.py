"""Rows from simulated panels, the training on them, and the held-out scores."""

from dataclasses import replace

import numpy as np

from sk_rminar._data.batch import Batch
from sk_rminar._forecast.copula import Copula
from sk_rminar._kernels import direct
from sk_rminar._models.direct.filters import Filters, Rows
from sk_rminar._models.direct.model import CONSTANT, DirectModel, FilterSettings, prior
from sk_rminar._models.direct.optimiser import Adam
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.direct.seasons import Seasons
from sk_rminar._models.direct.training import draw_cells, law_of, training_rows
from tools.train_prior.simulator import simulate

N_PANELS = 10_000
ROWS_PER_PANEL = 100
N_STEPS = 2500  # longer training fits the simulator, not real data
BATCH_SIZE = 1024
LEARNING_RATE = 0.004
PENALTY = 2e-4
# Real data differ from simulated ones. Noise keeps the prior from leaning on fine differences.
FEATURE_NOISE = 0.35
FAR_SHARE = 0.5  # of the panels, whose rows look further ahead than a fit does,
FAR_REACH = 4  # by this factor
PANELS_TO_STANDARDISE = 300
UNCLIPPED_SCALE = 1e4  # under which a new feature's values stay within the kernel's limit
HELD_OUT_SEED = 2**31
DECILES = np.arange(1, 10) / 10
# The intercepts to start from: trust in good records, and components that differ as they are named.
START = {
    "trait/one_step_record": -0.5,
    "trait/multi_step_record": -0.5,
    "trait/distance": -0.5,
    "wide/log_weight": -1.5,
    "slump/log_weight": -3,
    "wide/shift": 1,
    "slump/shift": -1.5,
    "narrow/log_spread": -0.5,
    "main/log_spread": 0.7,
    "wide/log_spread": 2.5,
    "slump/log_spread": 1,
}
# New errors exceed fitted ones, and real ones exceed simulated ones.
CALIBRATION = {
    "narrow/log_spread": 0.05,
    "main/log_spread": 0.05,
    "wide/log_spread": 0.3,
    "slump/log_spread": 0.1,
}


def panel_rows(model: DirectModel, rng: np.random.Generator) -> Rows:
    """The rows of one new panel. The generator is used alike whatever the model."""
    values, periods, neighbours = simulate(rng)
    batch = Batch.from_rows(values.T)
    if neighbours is not None:
        batch = replace(batch, neighbour_mean=(neighbours @ values.T).ravel())
    seasons = Seasons(periods)
    scaling = Scaling.of(batch, bool((values < 0).any()))
    filters = Filters.of_sample(model, seasons, scaling, batch, np.arange(len(batch)))
    horizon = seasons.horizon * (FAR_REACH if rng.random() < FAR_SHARE else 1)
    return training_rows(filters, batch, draw_cells(batch, horizon, ROWS_PER_PANEL, rng)[0], None)


def _by_output(values: dict[str, float]) -> np.ndarray:
    return np.array([values.get(name, 0) for name in direct.OUTPUTS], dtype=np.float32)


def untrained() -> DirectModel:
    """A model with all of today's experts and features. A new feature is standardised on simulations."""
    shipped = prior()
    known = dict(zip(shipped.features, np.c_[shipped.centre, shipped.scale], strict=True))
    features = tuple(direct.FEATURES)
    centre, scale = np.array([known.get(name, (0, UNCLIPPED_SCALE)) for name in features]).T.copy()
    weights = np.outer(np.array(features) == CONSTANT, _by_output(START)).astype(np.float32)
    model = DirectModel(
        filters=FilterSettings(),
        experts=tuple(direct.EXPERTS),
        features=features,
        centre=centre,
        scale=scale,
        outputs=tuple(direct.OUTPUTS),
        weights=weights,
        calibration=_by_output(CALIBRATION),
        copula=Copula.prior(),
    )
    is_new = np.array([name not in known for name in features])
    if is_new.any():
        rng = np.random.default_rng(0)
        values = [panel_rows(model, rng).features[:, is_new] for _ in range(PANELS_TO_STANDARDISE)]
        raw = np.concatenate(values).astype(float) * UNCLIPPED_SCALE
        centre[is_new] = raw.mean(axis=0).round(3)
        scale[is_new] = np.maximum(raw.std(axis=0).round(3), 1e-3)
    return model


def train(n_panels: int = N_PANELS, n_steps: int = N_STEPS, seed: int = 0) -> DirectModel:
    model = untrained()
    rng = np.random.default_rng(seed)
    size = n_panels * ROWS_PER_PANEL
    data = Rows(np.empty(size, direct.ROW), np.empty((size, len(model.features)), np.float32))
    noise = FEATURE_NOISE * (np.array(model.features) != CONSTANT)
    used = 0
    for _ in range(n_panels):
        rows, features = panel_rows(model, rng)
        data.rows[used : used + len(rows)] = rows
        data.features[used : used + len(rows)] = features + noise * rng.normal(size=features.shape)
        used += len(rows)
    optimiser = Adam(n_steps, BATCH_SIZE, LEARNING_RATE, PENALTY)
    return optimiser.minimise(model, data, rng.permutation(used))


def held_out_scores(model: DirectModel, n_panels: int) -> tuple[float, float]:
    """The mean log score, and the geometric mean over the panels of the weighted quantile loss."""
    rng = np.random.default_rng(HELD_OUT_SEED)
    log_scores = []
    losses = []
    for _ in range(n_panels):
        data = panel_rows(model, rng)
        y = data.rows["target"].round()
        if y.any():
            law = law_of(model, data)
            error = y[:, None] - law.quantiles(DECILES, tolerance=0.01)
            pinball = 2 * np.maximum(DECILES * error, (DECILES - 1) * error).mean(axis=1)
            log_scores.append(-np.maximum(law.log_density(y), -50).mean())
            losses.append((pinball.sum() + 1) / (np.abs(y).sum() + 1))
    return float(np.mean(log_scores)), float(np.exp(np.log(losses).mean()))
