"""What the user must be told about a fit or a forecast."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from sk_rminar._common import Array
from sk_rminar._warnings import warn
from sk_rminar.estimation._fitted import Fitted, Status
from sk_rminar.prediction._groups import Group, gather
from sk_rminar.prediction._inputs import explain_impossible, impossible_inputs

REASONS = {
    Status.CONSTANT: "constant",
    Status.TOO_SHORT: "too short for the model",
    Status.SIGNED: "negative values, which the model cannot have",
    Status.FAILED: "the estimates were not finite",
    Status.EMPTY: "no known value, so its forecast is NaN",
}
_MAX_LAG_FOR_ROOTS = 64


def explosive(fit: Fitted) -> Array:
    """Whether each series' mean forecast grows without bound."""
    model, coefs = fit.model, fit.theta[:, 1 : fit.model.n_dynamic]
    if (
        model.drifting or model.pooled
    ):  # their coefficients sum to at most 1, and at 1 the level holds
        return np.zeros(len(fit), dtype=bool)
    grows = (fit.persistence > 1 + 1e-9) | (
        (fit.persistence >= 1 - 1e-9) & (fit.theta[:, 0] + model.base != 0)
    )
    lags = np.array(model.lags + model.feedback, dtype=int)
    doubtful = np.flatnonzero(~grows & (coefs < 0).any(axis=1) & (np.abs(coefs).sum(axis=1) > 1))
    if len(doubtful) and lags.max() <= _MAX_LAG_FOR_ROOTS:
        companion = np.tile(np.eye(lags.max(), k=-1), (len(doubtful), 1, 1))
        companion[:, 0] = coefs[doubtful] @ np.eye(lags.max())[lags - 1]
        grows[doubtful] = np.abs(np.linalg.eigvals(companion)).max(axis=1) > 1 + 1e-9
    return grows


def statuses(groups: Sequence[Group]) -> Array:
    return gather(groups, [fit.status for _, fit, _ in groups])


def empty(groups: Sequence[Group]) -> Array:
    return statuses(groups) == Status.EMPTY


def fallback_table(groups: Sequence[Group], labels: pd.Index) -> pd.DataFrame:
    status = statuses(groups)
    fell = status > Status.NOT_CONVERGED
    n_known = gather(groups, [fit.n_known for _, fit, _ in groups])
    reasons = pd.Series(status[fell], dtype=int).map(REASONS).to_numpy(dtype=object)
    return pd.DataFrame({"reason": reasons, "n_obs": n_known[fell]}, labels[fell])


def fit_notes(groups: Sequence[Group], labels: pd.Index | None) -> list[str]:
    """One sentence for each kind of trouble. ``labels`` is None for a lone series."""
    notes = []

    def note(flags: Sequence[Array], text: str) -> None:
        found = gather(groups, flags)
        if found.any() and labels is None:
            notes.append(text[0].upper() + text[1:])
        elif found.any() and labels is not None:
            example = labels[found][:1].tolist()[0]
            notes.append(f"In {found.sum():,} of {len(found):,} series (first {example!r}) {text}")

    fits = [fit for _, fit, _ in groups]
    if labels is not None:
        reasons = ", ".join(REASONS[Status(s)] for s in np.unique(statuses(groups)) if s in REASONS)
        text = f"the fit falls back to a constant mean ({reasons}); a fitted forecaster lists them in fallbacks_."
        note([~fit.modelled for fit in fits], text)
    else:
        note(
            [fit.status > Status.CONSTANT for fit in fits],
            "the series is too short for a model, so the fit falls back to its mean.",
        )
    note(
        [fit.status == Status.NOT_CONVERGED for fit in fits],
        "the fit did not converge. Raise max_iter or tol, or use fewer terms.",
    )
    note(
        [explosive(fit) for fit in fits],
        "the coefficients sum to 1 or more, or are otherwise explosive. That is a valid model, but its "
        "mean forecast grows without bound: prefer quantiles at long horizons.",
    )
    note(
        [
            fit.modelled & fit.model.multiplicative & (fit.mean < 1) & (not fit.model.pooled)
            for fit in fits
        ],
        "the mean is below 1, the least that a multiplicative model can forecast. Use an additive model.",
    )
    for name in dict.fromkeys(name for fit in fits for name in fit.model.regressors):
        note(
            [np.array(["", *fit.model.regressors])[fit.dropped] == name for fit in fits],
            f"the regressor {name!r} is constant or collinear with others, so it has no effect of its own.",
        )
    return notes


def warn_about_fit(groups: Sequence[Group], labels: pd.Index | None) -> None:
    if notes := fit_notes(groups, labels):
        unsettled = (statuses(groups) == Status.NOT_CONVERGED).any()
        warn(" ".join(notes), ConvergenceWarning if unsettled else UserWarning)


def lawless(fit: Fitted) -> Array:
    """The series whose structural law was asked for, and does not exist."""
    if fit.model.distribution != "structural":
        return np.zeros(len(fit), dtype=bool)
    return fit.modelled & fit.whole & impossible_inputs(fit).any(axis=1)


def check_laws(groups: Sequence[Group], single: bool) -> None:
    """Refuse a lone RMINAR series without a structural law; warn of any other."""
    for _, fit, _ in groups:
        if (missing := lawless(fit)).any():
            cause = explain_impossible(fit, int(missing.argmax()))
            if single and fit.model.operator == "product":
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
