"""Named specifications on simulated data, whose answers ``answers.json`` holds.

Only the public API is used, and the data come from NumPy alone, so the cases outlive any change
to the library's inside. Those named ``paper_`` have no feedback, season, regressors or pooling.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from sk_rminar import INARForecaster as INAR
from sk_rminar import INGARCHForecaster as INGARCH
from sk_rminar import MthINGARCHForecaster as MthINGARCH
from sk_rminar import RMINARForecaster as RMINAR
from sk_rminar import RMINARRegressor

AHEAD, IN_SAMPLE, LEVELS = [1, 2, 3, 7], [-5, -1, 0], [0.03, 0.27, 0.52, 0.81, 0.985]
HORIZON = max(AHEAD)


def recursion(step, n, seed):
    """``step(rng, past)`` gives the next value; ``past[0]`` is the latest."""
    rng, y = np.random.default_rng(seed), [3, 3, 3]
    for _ in range(n + 50):
        y.append(step(rng, np.array(y[:-4:-1])))
    return pd.Series(y[-n:], name="y")


def products(seed, n=300):
    return recursion(lambda rng, past: rng.poisson(3) + rng.poisson([0.3, 0.2]) @ past[:2], n, seed)


def multiplied(seed, n=400):
    def step(rng, past):
        return (1 + rng.poisson(2) + rng.poisson(0.25) * past[0]) * rng.binomial(2, 0.5)

    return recursion(step, n, seed)


def signed(seed, n=300):
    def step(rng, past):
        intercept, coef = rng.poisson([3, 0.1]) - rng.poisson([2, 0.35])
        return intercept + coef * past[0]

    return recursion(step, n, seed)


def real(seed, n=300):
    return recursion(lambda rng, past: rng.normal(1, 2) + rng.normal(0.4, 0.4) * past[0], n, seed)


def thinned(seed, n=300):
    def step(rng, past):
        return rng.binomial(past[:2], [rng.beta(2, 3), 0.2]).sum() + rng.negative_binomial(3, 0.5)

    return recursion(step, n, seed)


def smooth(seed, n=300, effect=1.0, level=8.0, coef=0.3, feedback=0.5):
    """Overdispersed counts around a mean with feedback, times ``effect``."""
    rng, mean, y = np.random.default_rng(seed), level, []
    for factor in np.broadcast_to(effect, n):
        y.append(rng.poisson(mean * factor * rng.gamma(10, 0.1)))
        mean = level * (1 - coef - feedback) + coef * y[-1] / factor + feedback * mean
    return pd.Series(y, name="y")


def multiplied_smooth(seed, n=500):
    """A thinned intensity with feedback, times a count of mean 1."""
    rng, intensity, y = np.random.default_rng(seed), 10, [10]
    for _ in range(n):
        intensity = 1 + rng.poisson(3) + rng.binomial([y[-1], intensity], [0.25, 0.4]).sum()
        y.append(intensity * rng.poisson(1))
    return pd.Series(y[1:], name="y")


def season(sp, n):
    angle = 2 * np.pi * np.arange(n) / sp
    return np.exp(0.5 * np.cos(angle) - 0.25 * np.sin(2 * angle))


def seasonal(seed, sp, n=300):
    return smooth(seed, n, season(sp, n))


def with_gaps(y, *places):
    return y.astype(float).mask(y.index.isin(places))


def with_regressors(seed, n=300, sp=None):
    """``y``, ``X`` and the future ``X``, which have a number, a flag and a category."""
    rng, size = np.random.default_rng([seed, 1]), n + HORIZON
    X = pd.DataFrame(
        {
            "price": rng.uniform(1, 3, size),
            "promo": rng.random(size) < 0.3,
            "shop": rng.choice(["east", "north", "west"], size),
        }
    )
    effect = np.exp(0.2 * (X["price"] - 2) + 0.4 * X["promo"] + 0.3 * (X["shop"] == "west"))
    effect = effect.to_numpy()[:n] * (season(sp, n) if sp else 1)
    return smooth(seed, n, effect), X[:n], X[n:]


def panel(seed, n_series=12, n=100, sp=None):
    """A wide frame whose series differ in level and in dynamics."""
    effect = season(sp, n) if sp else 1.0
    return pd.DataFrame(
        {
            f"s{i}": smooth([seed, i], n, effect, 4.0 + 2 * i, coef, 0.3)
            for i, coef in enumerate(np.linspace(0.05, 0.6, n_series))
        }
    )


def stack(parts):
    return pd.concat({f"s{i}": pd.DataFrame(p) for i, p in enumerate(parts)}, names=["id", "t"])


def describe(model, y, future=None, exact_law=True, ahead=AHEAD):
    """What a fitted forecaster says without simulating. On a panel, of its first and last series.

    ``exact_law=False`` is for a model whose law takes paths even one step ahead.
    """
    labels = model.params_.index if model.params_.ndim == 2 else None
    ends = [0, -1] if labels is not None and len(labels) > 6 else slice(None)

    def shown(values):
        return values if labels is None else np.asarray(values)[ends]

    def by_series(frame):
        if labels is None:
            return frame
        rows = frame.to_numpy() if frame.index.nlevels > 1 else frame.to_numpy().T
        return rows.reshape(len(labels), -1)[ends]

    last = None if labels is None else labels[-1]
    found = {
        "data": [np.size(y), np.nansum(y)],
        "names": list(model.params_.axes[-1]),
        "params": shown(model.params_),
        "stderr": shown(model.stderr_),
        "params_covariance": model.cov_params(last).iloc[0],
        "log_likelihood": shown(model.log_likelihood_),
        "aic": shown(model.aic_),
        "fallbacks": [str(label) for label in model.fallbacks_.index],
        "mean_in_sample": by_series(model.predict(IN_SAMPLE)),
        "var_in_sample": by_series(model.predict_var(IN_SAMPLE)),
        "mean": by_series(model.predict(ahead, future)),
        "var": by_series(model.predict_var(ahead, future)),
    }
    if labels is None and len(ahead) > 1:
        found["covariance"] = model.predict_var(ahead, future, cov=True).iloc[1]
    if exact_law:
        found["quantiles"] = by_series(model.predict_quantiles([1], future, alpha=LEVELS))
        # Whole quantiles hide small changes to a law; these probabilities do not.
        law = model.predict_proba([1], future)
        found["cdf"] = np.hstack([by_series(law.cdf(x)) for x in (2.0, 9.0)])
    return found


def fitted(model, y, X=None, future=None, **options):
    return describe(model.fit(y, X), y, future, **options)


def updated(model, y, n_new, update_params):
    model.fit(y[:-n_new]).update(y[-n_new:], update_params=update_params)
    return describe(model, y)


def pretrained(model, panels, y):
    for frame in panels:
        model.pretrain(stack(frame[name].rename("y") for name in frame))
    return fitted(model, y)


def ragged(seed):
    frame = panel(seed)
    return stack(frame[name].rename("y")[3 * i : 100 - i % 3] for i, name in enumerate(frame))


def panel_with_regressors(seed):
    return map(stack, zip(*(with_regressors(seed + i, 80) for i in range(8)), strict=True))


def with_bad_series(seed):
    """Series that are too short, constant and negative, between two good ones."""
    frame = pd.DataFrame({f"s{i}": products(seed + i, 120) for i in range(5)}, dtype=float)
    frame.iloc[:-2, 1], frame["s2"], frame["s3"] = np.nan, 7.0, frame["s3"] - 5
    return frame


def regression(model, seed, weighted=False):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.poisson([5, 2], (400, 2)), columns=["visits", "calls"])
    y = rng.poisson(3, 400) + (rng.poisson([0.5, 0.8], (400, 2)) * X).sum(axis=1)
    if model.errors == "multiplicative":
        y = (1 + y) * rng.binomial(2, 0.5, 400)
    model.fit(X, y, sample_weight=rng.choice([0, 0.5, 1, 3], 400) if weighted else None)
    mean, std = model.predict(X[:4], return_std=True)
    return {
        "data": [y.size, y.sum()],
        "names": list(model.params_.index),
        "params": model.params_,
        "stderr": model.stderr_,
        "mean": mean,
        "var": std**2,
    }


MULTIPLICATIVE = partial(RMINAR, errors="multiplicative")
LEVEL = partial(RMINAR, q=1, variance="level")
CASES = {
    "paper_free": lambda: fitted(RMINAR(2), products(1)),
    "paper_poisson": lambda: fitted(RMINAR(2, variance="poisson"), products(2)),
    "paper_geometric": lambda: fitted(RMINAR(2, variance="geometric"), products(3)),
    "paper_proportional": lambda: fitted(RMINAR(2, variance="proportional"), products(4)),
    "paper_nb2": lambda: fitted(RMINAR(variance="nb2"), products(5)),
    "paper_constant": lambda: fitted(RMINAR(2, variance="constant"), thinned(6)),
    "paper_2sls": lambda: fitted(RMINAR(2, method="2sls"), products(7)),
    "paper_one_pass": lambda: fitted(
        RMINAR(2, max_iter=1, parameter_uncertainty=False), products(8)
    ),
    "paper_chosen_lags": lambda: fitted(RMINAR([2, 5]), smooth(9)),
    "paper_order_zero": lambda: fitted(RMINAR(0), products(10)),
    "paper_multiplicative": lambda: fitted(MULTIPLICATIVE(), multiplied(11)),
    "paper_multiplicative_poisson": lambda: fitted(
        MULTIPLICATIVE(variance="poisson", distribution="structural"), multiplied(12)
    ),
    "paper_signed": lambda: fitted(RMINAR(2), signed(13)),
    "paper_signed_structural": lambda: fitted(RMINAR(distribution="structural"), signed(14)),
    "paper_real": lambda: fitted(RMINAR(), real(15)),
    "paper_structural": lambda: fitted(
        RMINAR(2, variance="poisson", distribution="structural"), products(16)
    ),
    "paper_short": lambda: fitted(
        RMINAR(variance="poisson"), smooth(17, 14, coef=0.7, feedback=0.1)
    ),
    "paper_gaps": lambda: fitted(RMINAR(2), with_gaps(products(18), 0, 1, 40, 41, 42, 150, 296)),
    "paper_last_value_missing": lambda: fitted(
        RMINAR(2), with_gaps(products(19), 299), exact_law=False
    ),
    "paper_updated": lambda: updated(RMINAR(2), products(20), 30, update_params=False),
    "paper_refitted": lambda: updated(RMINAR(2), products(20), 30, update_params=True),
    "paper_panel_with_fallbacks": lambda: fitted(
        RMINAR(2, variance="poisson"), with_bad_series(21)
    ),
    "paper_inar": lambda: fitted(INAR(2, innovation="poisson"), thinned(26)),
    "paper_inar_ml": lambda: fitted(INAR(innovation="poisson", method="ml"), thinned(27)),
    "paper_inar_ml_negbin": lambda: fitted(INAR(2, innovation="negbin", method="ml"), thinned(28)),
    "paper_inar_poisson_2sls": lambda: fitted(
        INAR(innovation="poisson", thinning="poisson", method="2sls"), thinned(29)
    ),
    "paper_inar_negbin_thinning": lambda: fitted(
        INAR(innovation="poisson", thinning="negbin"), products(30)
    ),
    "paper_rcinar": lambda: fitted(
        INAR(random_coef=True, innovation="negbin", distribution="moment"), thinned(31)
    ),
    "mixed_variance": lambda: fitted(
        RMINAR(variance="mixed"), smooth(32, 600, coef=0.7, feedback=0)
    ),
    "level_variance_real": lambda: fitted(RMINAR(variance="level"), 0.37 * smooth(33) + 0.2),
    "empirical_law": lambda: fitted(RMINAR(2, distribution="empirical"), products(34)),
    "feedback": lambda: fitted(RMINAR(q=1), smooth(35)),
    "feedback_multiplicative": lambda: fitted(
        MULTIPLICATIVE(q=1, variance="poisson"), multiplied_smooth(36)
    ),
    "feedback_gaps": lambda: fitted(LEVEL(), with_gaps(smooth(37), 0, 50, 51, 52, 200)),
    "drifting": lambda: fitted(LEVEL(drifting=True), smooth(38, coef=0.2, feedback=0.79)),
    "max_coef": lambda: fitted(LEVEL(max_coef=0.15), smooth(39)),
    "season_whole": lambda: fitted(LEVEL(sp=12), seasonal(40, 12)),
    "season_fractional": lambda: fitted(RMINAR(sp=52.18, harmonics=2), seasonal(41, 52.18)),
    "season_signed": lambda: fitted(RMINAR(sp=7, variance="constant"), seasonal(42, 7) - 8),
    "season_updated": lambda: updated(LEVEL(sp=4), seasonal(43, 4), 7, update_params=False),
    "regressors": lambda: fitted(RMINAR(), *with_regressors(44)),
    "regressors_feedback_season": lambda: fitted(
        LEVEL(sp=7, distribution="empirical"), *with_regressors(45, sp=7)
    ),
    "inar_season": lambda: fitted(
        INAR(sp=7, innovation="negbin"), seasonal(46, 7), exact_law=False
    ),
    "ingarch": lambda: fitted(INGARCH(family="poisson"), smooth(47)),
    "ingarch_negbin_season": lambda: fitted(INGARCH(family="negbin", sp=12), seasonal(48, 12)),
    "ingarch_regressors": lambda: fitted(INGARCH(q=0, link="identity"), *with_regressors(49)),
    "ingarch_log_link": lambda: fitted(
        INGARCH(family="negbin", link="log"), *with_regressors(50), ahead=[1]
    ),
    "mthingarch": lambda: fitted(MthINGARCH(), multiplied_smooth(51)),
    "mthingarch_binomial": lambda: fitted(
        MthINGARCH(q=0, m=10, distribution="empirical"), multiplied(52)
    ),
    "pooled_global": lambda: fitted(RMINAR(2, pooling="global"), panel(53)),
    "pooled_global_drifting": lambda: fitted(
        LEVEL(drifting=True, max_coef=0.25, pooling="global", distribution="empirical"), ragged(54)
    ),
    "pooled_partial": lambda: fitted(RMINAR(variance="level", pooling="partial"), panel(55)),
    "pooled_partial_season": lambda: fitted(LEVEL(sp=12, pooling="partial"), panel(56, sp=12)),
    "pooled_signed": lambda: fitted(RMINAR(pooling="partial"), panel(57) - 10),
    "pooled_regressors": lambda: fitted(LEVEL(pooling="global"), *panel_with_regressors(58)),
    "pooled_updated": lambda: updated(LEVEL(pooling="partial"), panel(66), 5, update_params=False),
    "pretrained_twice": lambda: pretrained(LEVEL(), [panel(67), panel(68, 8)], smooth(69, 15)),
    "regressor_weighted": lambda: regression(RMINARRegressor(), 70, weighted=True),
    "regressor_multiplicative": lambda: regression(
        RMINARRegressor(errors="multiplicative", variance="poisson"), 71
    ),
}
EXPECTED_WARNINGS = {"paper_panel_with_fallbacks": "3 of 5 series"}
TEXT = ("names", "fallbacks")


def answers(name):
    """The case's answers, each as a flat list. A fit that warns is too fragile to pin."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        if name in EXPECTED_WARNINGS:
            warnings.filterwarnings("ignore", f".*{EXPECTED_WARNINGS[name]}")
        found = CASES[name]()
    return {
        key: values if key in TEXT else np.asarray(values, dtype=float).ravel().tolist()
        for key, values in found.items()
    }
