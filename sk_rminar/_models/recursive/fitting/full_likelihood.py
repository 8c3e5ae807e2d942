"""INGARCH by its family's full likelihood, started from the quasi-likelihood fit.

A row's log-likelihood depends on its mean, the dispersion and the share of extra zeros. Differences
give its derivatives in those, and the recursion gives the mean's in its own parameters.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch
from sk_rminar._fit.status import Status
from sk_rminar._forecast.count_law import log_counted, with_zeros
from sk_rminar._kernels import fitting
from sk_rminar._models.recursive.fitting.fitted import Fitted
from sk_rminar._models.recursive.fitting.floors import shrink_explosive
from sk_rminar._models.recursive.fitting.local import finish
from sk_rminar._models.recursive.fitting.packing import LEAST_ROOM
from sk_rminar._models.recursive.fitting.rows import Linearisation, linearise, map_modelled
from sk_rminar._models.recursive.fitting.zeros import MOST_SHARE
from sk_rminar._spec.spec import Spec

_NUDGE = 1e-3  # of the change that a row's law could just notice
_LEAST_MEAN = 1e-10
_HALVINGS = 25
_SUFFICIENT_GAIN = 1e-4  # of what a step promises
_LEAST_CURVATURE = 1e-9  # in any direction, relative to that along the parameters
_MAX_PERSISTENCE_UNDER_TREND = 0.95  # as in the mean stage


def needs_full_likelihood(fit: Fitted) -> bool:
    """Whether the fit is by a likelihood other than Poisson's, which the stages already maximise."""
    spec = fit.spec
    is_ingarch_ml = fit.method.name == "ml" and spec.dynamics.operator == "product"
    return is_ingarch_ml and bool(spec.variance.parts or not spec.is_plain_law)


def point_of(fit: Fitted) -> Array:
    """By series: the mean's parameters, the variance's, and the share of extra zeros if any."""
    return np.hstack([fit.theta, fit.lam, *[1 - fit.kept[:, None]] * fit.spec.zero_inflated])


def at_point(fit: Fitted, point: Array) -> Fitted:
    """Return the fit with the parameters of a ``point_of``."""
    theta, lam, share = np.split(point, [fit.spec.n_mean, fit.spec.n_estimated], axis=1)
    zero_share = share[:, 0].copy() if share.size else None
    return replace(fit, theta=theta.copy(), lam=lam.copy(), zero_share=zero_share)


def _arguments(fit: Fitted, rows: Linearisation) -> Array:
    """The mean, the dispersion and the share of each used row."""
    series = np.nonzero(rows.used)[0]
    mean = np.maximum(rows.mean[rows.used], _LEAST_MEAN)
    return np.array([mean, fit.lam.sum(axis=1)[series], 1 - fit.kept[series]])


def _log_terms(y: Array, upper: Array | None, arguments: Array) -> Array:
    mean, dispersion, share = arguments
    mean = mean / (1 - share)
    room = 1.0 if upper is None else np.maximum(1 - mean / upper, LEAST_ROOM)
    return with_zeros(y, log_counted(y, mean, mean * (1 + dispersion * mean) * room, upper), share)


def _objective(fit: Fitted, rows: Linearisation) -> Array:
    terms = np.zeros(rows.y.shape)
    terms[rows.used] = _log_terms(rows.y[rows.used], rows.bound(rows.used), _arguments(fit, rows))
    return (rows.times * terms).sum(axis=1) - (fit.prior * fit.theta**2).sum(axis=1) / 2


def _row_derivatives(fit: Fitted, rows: Linearisation, free: list[int]) -> tuple[Array, Array]:
    """``(slopes, curvatures)`` in the ``free`` arguments, by argument, series and point."""
    y = rows.y[rows.used]
    upper = rows.bound(rows.used)
    at = _arguments(fit, rows)
    mean, dispersion, share = at
    sd = np.sqrt(np.maximum(rows.var[rows.used], _LEAST_MEAN))
    nudge = _NUDGE * np.array(
        [np.minimum(mean, sd), dispersion + 1 / (1 + mean), (share + 0.01) * (1 - share)]
    )
    centre = at.copy()
    unit = np.eye(3)[..., None] * nudge
    centre[free] = np.maximum(at, nudge)[free]  # differences must not cross 0

    def terms(move: Array | float) -> Array:
        return _log_terms(y, upper, centre + move)

    middle = terms(0.0)
    up = [terms(unit[j]) for j in free]
    down = [terms(-unit[j]) for j in free]
    first = np.zeros((len(free), *rows.y.shape))
    second = np.zeros((len(free), len(free), *rows.y.shape))
    for a, j in enumerate(free):
        first[a, rows.used] = (up[a] - down[a]) / (2 * nudge[j])
        second[a, a, rows.used] = (up[a] - 2 * middle + down[a]) / nudge[j] ** 2
    for (a, j), (b, k) in combinations(enumerate(free), 2):
        cross = (terms(unit[j] + unit[k]) - up[a] - up[b] + middle) / (nudge[j] * nudge[k])
        second[a, b, rows.used] = second[b, a, rows.used] = cross
    first[:, rows.used] += np.einsum("abr,br->ar", second[:, :, rows.used], (at - centre)[free])
    return first, second


def derivatives(fit: Fitted, rows: Linearisation) -> tuple[Array, Array]:
    """Compute each row's scores, and the information less the mean's curvature, whose mean is 0."""
    spec = fit.spec
    m = fit.spec.n_mean
    free = [0, *[1] * len(spec.variance.parts), *[2] * spec.zero_inflated]
    with np.errstate(invalid="ignore"):
        first, second = (
            np.nan_to_num(d, posinf=0, neginf=0) for d in _row_derivatives(fit, rows, free)
        )
    # A zero has no curvature in its mean, so the mean takes its expected one where that is more.
    second[0, 0] = -np.maximum(-second[0, 0], rows.mean_weight * (rows.y == 0) * _NUDGE)
    second *= -rows.times
    information = np.zeros((len(fit), m + len(free) - 1, m + len(free) - 1))
    information[:, :m, :m] = (rows.slopes * second[0, 0][:, None]) @ rows.slopes.mT
    information[:, :m, m:] = rows.slopes @ second[0, 1:].transpose(1, 2, 0)
    information[:, m:, :m] = information[:, :m, m:].mT
    information[:, m:, m:] = second[1:, 1:].sum(axis=-1).transpose(2, 0, 1)
    information[:, range(m), range(m)] += fit.prior
    scores = np.concatenate([rows.slopes * first[0][:, None], first[1:].swapaxes(0, 1)], axis=1)
    return scores, _non_negative(information)


def _non_negative(matrix: Array) -> Array:
    """Turn the signs of a matrix's negative curvatures, so that a step goes uphill."""
    scale = np.sqrt(np.abs(np.einsum("nii->ni", matrix)))
    outer = scale[:, :, None] * scale[:, None]
    sizes, directions = np.linalg.eigh(matrix / np.where(outer > 0, outer, 1.0))
    return (
        (directions * np.maximum(np.abs(sizes), _LEAST_CURVATURE)[:, None]) @ directions.mT * outer
    )


def _is_admissible(spec: Spec, point: Array) -> Array:
    persistence = point[:, 1 : spec.n_dynamic].sum(axis=1)
    most = _MAX_PERSISTENCE_UNDER_TREND if spec.dynamics.damped_trend else 1 - 1e-9
    return (np.abs(point[:, spec.layout.feedback]).sum(axis=1) < 1) & (np.abs(persistence) <= most)


def _propose(fit: Fitted, rows: Linearisation) -> tuple[Array, Array]:
    """Return where Newton's step within the bounds ends, and the gain that it promises."""
    spec = fit.spec
    bounds = fit.spec.bounds()
    target = point_of(fit)
    scores, information = derivatives(fit, rows)
    slope = (scores * rows.times[:, None]).sum(axis=2)
    slope[:, : spec.n_mean] -= fit.prior * fit.theta
    lower = np.r_[bounds.lower_non_negative, np.zeros(target.shape[1] - spec.n_mean)]
    upper = np.r_[
        bounds.upper, [np.inf] * len(spec.variance.parts), [MOST_SHARE] * spec.zero_inflated
    ]
    limits = (lower, upper, np.zeros(len(lower)))
    promised = np.zeros(len(fit))
    for i in np.flatnonzero(np.isfinite(information.sum(axis=(1, 2)))):
        promised[i] = fitting.bounded_solve(information[i], slope[i], target[i], *limits)[0]
    return target, promised


def _climb(fit: Fitted, trimmed: Batch, points: Array, active: Array) -> Array:
    """Take one step in ``points``. Returns the series that gained by it."""
    own = at_point(fit.take(active), points[active])
    rows = linearise(own, trimmed.take(active))
    present = _objective(own, rows)
    target, promised = _propose(own, rows)
    waiting = promised > np.maximum(own.n_rows * fit.method.tol**2, 1e-9)
    moved = np.zeros(len(active), dtype=bool)
    start = points[active]
    for length in 0.5 ** np.arange(_HALVINGS):
        trial = target + (1 - length) * (start - target)
        if len(tried := np.flatnonzero(waiting & _is_admissible(fit.spec, trial))):
            there = at_point(own.take(tried), trial[tried])
            found = _objective(there, linearise(there, trimmed.take(active[tried]), slopes=False))
            better = tried[found >= present[tried] + _SUFFICIENT_GAIN * length * promised[tried]]
            points[active[better]] = trial[better]
            moved[better] = True
            waiting[better] = False
    return active[moved]


def maximise_full_likelihood(fit: Fitted, batch: Batch, n_jobs: int | None) -> None:
    """Move the fit to the maximum."""
    if not needs_full_likelihood(fit):
        return
    points = point_of(fit)
    starts = np.column_stack([fit.start_level, fit.near_closed_threshold])  # type: ignore[list-item]

    def work(places: Array, own: Fitted, trimmed: Batch) -> None:
        found = points[places]
        active = np.arange(len(own))
        for step in range(fit.method.max_iter):
            fit.n_iter[places[active]] = step + 1
            if not len(active := _climb(own, trimmed, found, active)):
                break
        fit.status[places] = Status.OK
        fit.status[places[active]] = Status.NOT_CONVERGED
        points[places] = found
        starts[places] = linearise(at_point(own, found), trimmed, slopes=False).starts

    map_modelled(work, fit, batch, n_jobs)
    best = at_point(fit, points)
    fit.theta = best.theta
    fit.lam = best.lam
    fit.zero_share = best.zero_share
    fit.start_level, fit.near_closed_threshold = starts.T.copy()
    shrink_explosive(fit)
    finish(fit, fit.trim(batch))
