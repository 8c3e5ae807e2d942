"""What the user must be told about a fit or a forecast."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from sk_rminar._common import Array, ragged_range
from sk_rminar._fit.members import Members, by_series, recursive
from sk_rminar._fit.status import Status
from sk_rminar._forecast.predictive import Predictive
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.inputs import explain_impossible, impossible_inputs
from sk_rminar._warnings import warn

REASONS = {
    Status.CONSTANT: "constant",
    Status.TOO_SHORT: "too short for the model",
    Status.SIGNED: "negative values, which the model cannot have",
    Status.FAILED: "the estimates were not finite",
    Status.EMPTY: "no known value, so its forecast is NaN",
}
_MAX_LAG_FOR_ROOTS = 64
_IMPLAUSIBLE = 50.0  # times the largest value seen: beyond what an outbreak's far quantiles need


def explosive(fit: Fitted) -> Array:
    """Whether each series' mean forecast grows without bound."""
    dynamics = fit.spec.dynamics
    coefs = fit.theta[:, 1 : fit.spec.n_dynamic]
    # Their coefficients sum to at most 1, and at 1 the level holds.
    if dynamics.drifting or fit.method.pooled:
        return np.zeros(len(fit), dtype=bool)
    rises = fit.theta[:, 0] + dynamics.base != 0
    grows = (fit.persistence > 1 + 1e-9) | ((fit.persistence >= 1 - 1e-9) & rises)
    lags = np.array(dynamics.lags + dynamics.feedback, dtype=int)
    doubtful = np.flatnonzero(~grows & (coefs < 0).any(axis=1) & (np.abs(coefs).sum(axis=1) > 1))
    if len(doubtful) and lags.max() <= _MAX_LAG_FOR_ROOTS:
        companion = np.tile(np.eye(lags.max(), k=-1), (len(doubtful), 1, 1))
        companion[:, 0] = coefs[doubtful] @ np.eye(lags.max())[lags - 1]
        grows[doubtful] = np.abs(np.linalg.eigvals(companion)).max(axis=1) > 1 + 1e-9
    return grows


def statuses(members: Members) -> Array:
    return by_series(members, lambda fit: fit.status)


def reasons(members: Members) -> Array:
    """By series, why it fell back to a constant mean; empty if it did not."""
    return np.array([REASONS.get(status, "") for status in Status], dtype=object)[statuses(members)]


def fallback_table(members: Members, labels: pd.Index) -> pd.DataFrame:
    why = reasons(members)
    n_known = by_series(members, lambda fit: fit.n_known)
    return pd.DataFrame({"reason": why[why != ""], "n_obs": n_known[why != ""]}, labels[why != ""])


def _below_one(fit: Fitted) -> Array:
    return (
        fit.modelled & (fit.mean < 1) & (fit.spec.dynamics.multiplicative and not fit.method.pooled)
    )


def _dropping(name: str) -> Callable[[Fitted], Array]:
    return lambda fit: np.array(["", *fit.spec.regressors.names])[fit.dropped] == name


def _if_recursive(find: Callable[[Fitted], Array]) -> Callable[[Any], Array]:
    return lambda fit: find(fit) if isinstance(fit, Fitted) else np.zeros(len(fit.status), bool)


def _troubles(members: Members, lone: bool) -> dict[str, Callable[[Any], Array]]:
    """What to say, and how to find the series that it is true of."""
    if lone:
        fallback = "the series is too short for a model, so the fit falls back to its mean."
    else:
        why = ", ".join(REASONS[Status(s)] for s in np.unique(statuses(members)) if s in REASONS)
        fallback = f"the fit falls back to a constant mean ({why}); a fitted forecaster lists them in fallbacks_."
    last_fine = Status.CONSTANT if lone else Status.NOT_CONVERGED
    return {
        fallback: lambda fit: fit.status > last_fine,
        "the fit did not converge. Raise max_iter or tol, or use fewer terms.": (
            lambda fit: fit.status == Status.NOT_CONVERGED
        ),
    } | {text: _if_recursive(find) for text, find in _recursive_troubles(members).items()}


def _recursive_troubles(members: Members) -> dict[str, Callable[[Fitted], Array]]:
    return {
        "the coefficients sum to 1 or more, or are otherwise explosive. That is a valid model, but its "
        "mean forecast grows without bound: prefer quantiles at long horizons.": explosive,
        "the mean is below 1, the least that a multiplicative model can forecast. Use an additive model.": _below_one,
    } | {
        f"the regressor {name!r} is constant or collinear with others, so it has no effect of its own.": _dropping(
            name
        )
        for member in recursive(members)[:1]
        for name in member.fit.spec.regressors.names
    }


def troubled(members: Members) -> dict[str, Array]:
    """By kind of trouble other than a fallback, whether each series has it."""
    kinds = list(_troubles(members, False).items())[1:]
    return {text: by_series(members, find) for text, find in kinds}


def fit_notes(members: Members, labels: pd.Index | None) -> list[str]:
    """One sentence for each kind of trouble. ``labels`` is None for a lone series."""
    notes = []
    for text, find in _troubles(members, labels is None).items():
        found = by_series(members, find)
        if found.any() and labels is None:
            notes.append(text[0].upper() + text[1:])
        elif found.any() and labels is not None:
            example = labels[found][:1].tolist()[0]
            notes.append(f"In {found.sum():,} of {len(found):,} series (first {example!r}) {text}")
    return notes


def warn_about_fit(members: Members, labels: pd.Index | None) -> None:
    if notes := fit_notes(members, labels):
        unsettled = (statuses(members) == Status.NOT_CONVERGED).any()
        warn(" ".join(notes), ConvergenceWarning if unsettled else UserWarning)


def _lawless(fit: Fitted) -> Array:
    """The series whose structural law was asked for, and does not exist."""
    if fit.spec.observation.sampler != "structural":
        return np.zeros(len(fit), dtype=bool)
    return fit.modelled & fit.is_integer & impossible_inputs(fit).any(axis=1)


def refuses_laws(members: Members, single: bool) -> bool:
    fits = (member.fit for member in recursive(members))
    return single and any(
        fit.spec.dynamics.operator == "product" and _lawless(fit).any() for fit in fits
    )


def check_laws(members: Members, single: bool) -> None:
    """Refuse a lone RMINAR series without a structural law; warn of any other."""
    for member in recursive(members):
        if (missing := _lawless(member.fit)).any():
            cause = explain_impossible(member.fit, int(missing.argmax()))
            if refuses_laws([member], single):
                raise ValueError(
                    f"{cause} Use distribution='moment', or a tie such as variance='poisson'."
                )
            warn(
                f"{missing.sum():,} series use the two-moment law, not the structural one. {cause}"
            )


def warn_if_not_finite(values: Array, what: str) -> None:
    if not np.isfinite(values).all():
        warn(
            f"Some forecast {what} are infinite or NaN: a series has no known value, or its model "
            "grows so fast that they overflow. Use a shorter horizon, or quantiles."
        )


def warn_if_implausible(forecast: Predictive, values: Array, what: str) -> None:
    """Judge the forecast itself: ``values``, by case, against the largest that each series has had."""
    request = forecast.request
    size = np.abs(values).reshape(len(request), -1).max(axis=1, initial=0.0)
    batch = request.batch.take(request.owner).window(0, request.known)
    last = np.abs(batch.values.take(batch.stop - 1, mode="clip"))
    cases = np.flatnonzero(np.isfinite(size) & (size > _IMPLAUSIBLE * np.fmax(last, 1)))
    if not len(cases := cases[batch.length[cases] > 0]):
        return
    start = batch.start[cases]
    length = batch.length[cases]
    seen = np.fmax.reduceat(
        np.abs(batch.values[ragged_range(start, length)]), np.cumsum(length) - length
    )
    growth = size[cases] / np.fmax(seen, 1)
    if (far := growth > _IMPLAUSIBLE).any():
        warn(
            f"The forecast {what} of {far.sum():,} series reach up to {growth.max():.3g} times the largest value seen. "
            "Check the future regressors, or use a shorter horizon or a simpler model."
        )
