"""Rows from simulated panels, the training on them, and the held-out scores."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sk_rminar._data.batch import Batch
from sk_rminar._forecast.copula import Copula
from sk_rminar._kernels import direct
from sk_rminar._models.direct.filters import Filters, Rows
from sk_rminar._models.direct.model import CONSTANT, ZERO_ODDS, DirectModel, FilterSettings, prior
from sk_rminar._models.direct.optimiser import OUTPUT_SIZES, Adam
from sk_rminar._models.direct.scaling import Scaling
from sk_rminar._models.direct.seasons import Seasons
from sk_rminar._models.direct.training import draw_cells, law_of, training_rows
from tools.train_prior.simulator import Kind, simulate

N_PANELS = 20_000
ROWS_PER_PANEL = 80
N_STEPS = 6000  # longer training fits the simulator, not real data
BATCH_SIZE = 1024
N_UNITS = 32  # more fit the simulator better, and real data no better
UNIT_SPREAD = 0.5  # before training
LEARNING_RATE = 0.002
PENALTY = 2e-4
ZERO_ODDS_SIZE = 3.0  # they range more widely than the other outputs
# Real data differ from simulated ones. Noise keeps the prior from leaning on fine differences.
FEATURE_NOISE = 0.2
NOISE_ROWS = 20_000  # that are drawn once, which is quicker
# The first forecasts after a change matter most, and chance would give few rows of them.
AFTER_CHANGE_SHARE = 0.5
AGES_AFTER_CHANGE = (2, 80)
PLAIN_LEVEL = 15  # below it a change is like chance, and more rows of it would mislead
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
    ZERO_ODDS: 1,
}
# The mass at zero starts near the share of excess zeros. Otherwise the slump takes its place.
ZERO_SLOPE = 1.5
# New errors exceed fitted ones, and real ones exceed simulated ones.
CALIBRATION = {
    "narrow/log_spread": 0.05,
    "main/log_spread": 0.05,
    "wide/log_spread": 0.3,
    "slump/log_spread": 0.1,
}


def _around(
    changes: np.ndarray, values: np.ndarray, cells: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Move some cells to just after a lasting change, and drop those that would have to foresee one."""
    series, known, position = cells
    change = changes[series]
    is_plain = (changes < len(values)) & (np.quantile(values, 0.95, axis=0) >= PLAIN_LEVEL)
    is_moved = is_plain[series] & (rng.random(len(series)) < AFTER_CHANGE_SHARE)
    age = np.exp(rng.uniform(*np.log(AGES_AFTER_CHANGE), len(series))).astype(np.int64)
    cells[1:] += is_moved * (change + age - known)
    return cells[:, (position < len(values)) & ((known > change) | (position < change))]


def panel_rows(model: DirectModel, rng: np.random.Generator, kind: Kind | None = None) -> Rows:
    """The rows of one new panel. The generator is used alike whatever the model."""
    values, periods, neighbours, changes = simulate(rng, kind)
    batch = Batch.from_rows(values.T)
    if neighbours is not None:
        batch = replace(batch, neighbour_mean=(neighbours @ values.T).ravel())
    seasons = Seasons(periods)
    scaling = Scaling.of(batch, bool((values < 0).any()))
    filters = Filters.of_sample(model, seasons, scaling, batch, np.arange(len(batch)))
    horizon = seasons.horizon * (FAR_REACH if rng.random() < FAR_SHARE else 1)
    cells = draw_cells(batch, horizon, ROWS_PER_PANEL, rng)[0]
    return training_rows(filters, batch, _around(changes, values, cells, rng), None)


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
        hidden=np.zeros((len(features), 0), dtype=np.float32),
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
    k = features.index("log_excess_zeros")
    column = direct.OUTPUTS.index(ZERO_ODDS)
    weights[k, column] = ZERO_SLOPE * scale[k]
    weights[features.index(CONSTANT), column] += ZERO_SLOPE * centre[k]
    return model


def resumed(model: DirectModel) -> DirectModel:
    """The model with the shipped prior's weights and hidden units, wherever it has the same names."""
    shipped = prior()
    n = len(model.features)
    rows = [model.features.index(name) for name in shipped.features]
    hidden = np.zeros((n, N_UNITS), dtype=np.float32)
    hidden[rows] = shipped.hidden
    weights = np.zeros((n + N_UNITS, len(model.outputs)), dtype=np.float32)
    weights[np.ix_([*rows, *range(n, n + N_UNITS)], shipped.columns)] = shipped.weights
    return replace(model, hidden=hidden, weights=weights)


def simulated_rows(
    model: DirectModel, n_panels: int, rng: np.random.Generator, kind: Kind | None = None
) -> Rows:
    size = n_panels * ROWS_PER_PANEL
    data = Rows(np.empty(size, direct.ROW), np.empty((size, len(model.features)), np.float32))
    used = 0
    for _ in range(n_panels):
        rows, features = panel_rows(model, rng, kind)
        data.rows[used : used + len(rows)] = rows
        data.features[used : used + len(rows)] = features
        used += len(rows)
    return Rows(data.rows[:used], data.features[:used])


def _trained_weights(model: DirectModel, only: Sequence[str]) -> np.ndarray:
    """A flag for each weight of both layers: whether it is of one of these features or outputs."""
    unknown = set(only) - {*model.features, *model.outputs}
    if unknown:
        raise ValueError(f"These are neither features nor outputs: {sorted(unknown)}.")
    by_input = np.r_[np.isin(model.features, only), np.zeros(N_UNITS, dtype=bool)][:, None]
    hidden = np.broadcast_to(by_input[:-N_UNITS], model.hidden.shape)
    return np.r_[hidden.ravel(), (by_input | np.isin(model.outputs, only)).ravel()] | (not only)


def fit_gate(
    model: DirectModel, data: Rows, n_steps: int, rng: np.random.Generator, only: Sequence[str] = ()
) -> DirectModel:
    """Train both layers by backpropagation. A model without hidden units gets random ones."""
    n = len(model.features)
    layers = np.zeros((n + N_UNITS) * len(model.outputs) + n * N_UNITS, dtype=np.float32)
    hidden = layers[: n * N_UNITS].reshape(n, N_UNITS)
    weights = layers[n * N_UNITS :].reshape(n + N_UNITS, -1)
    hidden[:] = rng.normal(0, UNIT_SPREAD / np.sqrt(n), hidden.shape)
    hidden[:, : model.hidden.shape[1]] = model.hidden
    weights[: len(model.weights)] = model.weights
    model = replace(model, hidden=hidden, weights=weights)
    gate = model.gate(weights)
    noise = FEATURE_NOISE * rng.standard_normal((NOISE_ROWS, n), dtype=np.float32)
    noise[:, model.features.index(CONSTANT)] = 0

    def gradient(_: slice) -> np.ndarray:
        chosen = rng.integers(len(data.rows), size=BATCH_SIZE)
        features = data.features[chosen] + noise[rng.integers(NOISE_ROWS, size=BATCH_SIZE)]
        units = np.maximum(features @ hidden, 0)
        by_weights, by_output = gate.gradient(data.rows.take(chosen), np.hstack([features, units]))
        by_hidden = features.T @ (by_output @ weights[n:].T * (units > 0))
        return np.r_[by_hidden.ravel(), by_weights.ravel()]

    by_output = OUTPUT_SIZES * np.where(np.array(model.outputs) == ZERO_ODDS, ZERO_ODDS_SIZE, 1)
    size = np.r_[np.ones(hidden.size), np.tile(by_output, len(weights))].astype(np.float32)
    rate = LEARNING_RATE * size * _trained_weights(model, only)
    optimiser = Adam(n_steps, BATCH_SIZE, rate, PENALTY / size**2)
    optimiser.minimise(layers, gradient, len(data.rows))
    return model


def train(
    n_panels: int = N_PANELS, n_steps: int = N_STEPS, seed: int = 0, only: Sequence[str] = ()
) -> DirectModel:
    """Train from the start, or only the shipped prior's weights of some features and outputs."""
    model = untrained()
    rng = np.random.default_rng(seed)
    data = simulated_rows(model, n_panels, rng)
    return fit_gate(resumed(model) if only else model, data, n_steps, rng, only)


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
