"""Linear systems with a small block for each series, joined by the parameters that they share.

The own blocks are eliminated first, so the cost is in proportion to the number of series.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sk_rminar._common import Array
from sk_rminar._models.vector.limits import NO_INFORMATION, TINY

_JITTER = 1e-11  # on a unit diagonal, so that collinear columns share their effect
_ROUNDS_WITH_RELEASE = 8  # of the active-set method; later ones only add bounds, so it must end
_MAX_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class ParameterRoles:
    """How each parameter of a stage is pooled: a series' own, shared, or shrunk by a normal prior.

    Values are always held by series and parameter, so a shared one is repeated in every row.
    """

    active: Array  # by series and parameter; the others stay as they are
    shared: Array  # by parameter: one value for all series
    centred: Array  # by parameter: own values, drawn toward a common one
    precision: Array  # by series and parameter, the precision around the centre, or else around 0
    common_precision: Array  # by parameter, the precision of a shared value or a centre around 0
    centre: Array | None = None  # by parameter, where ``precision`` draws to if that is held

    @property
    def own(self) -> Array:
        """By series and parameter, whether the series estimates a value of its own."""
        return self.active & ~self.shared

    @property
    def is_joint(self) -> bool:
        """Whether any parameter ties the series' equations together."""
        return bool((self.shared | self.centred).any())

    def take(self, rows: Array, values: Array) -> "ParameterRoles":
        """Select some series, and fix what they share with the others at its value in ``values``."""
        none = np.zeros_like(self.shared)
        centre = self.common(values) * ~self.shared
        return ParameterRoles(self.own[rows], none, none, self.precision[rows], 0.0 * none, centre)

    def common(self, values: Array) -> Array:
        """By parameter, what the series have in common: a shared value, a prior's best centre, or 0."""
        if self.centre is not None:
            return self.centre
        precision = self.precision * self.own * self.centred
        total = precision.sum(axis=0) + self.common_precision
        centre = (precision * values).sum(axis=0) / np.maximum(total, TINY)
        shared_value = values[self.active.argmax(axis=0), np.arange(values.shape[1])]
        return np.where(self.shared, shared_value, centre)

    def penalty(self, values: Array) -> Array:
        """Minus the log prior density of ``values``, split among the series."""
        common = self.common(values)
        own = (self.precision * self.own * (values - common) ** 2).sum(axis=1)
        return (own + self.common_precision @ common**2 / len(values)) / 2


def solve_free(matrix: Array, right: Array, free: Array) -> Array:
    """Solve a symmetric system for its ``free`` unknowns, and give 0 for the rest. It may be stacked."""
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    scale = (free / np.sqrt(np.where(free, diagonal, 1.0)))[..., None]
    unit = matrix * scale * scale.swapaxes(-1, -2)
    place = np.arange(matrix.shape[-1])
    unit[..., place, place] = 1 + _JITTER
    return scale * np.linalg.solve(unit, scale * right)


class BlockSystem:
    """The normal equations of all series, with the priors' precisions added.

    The matrix is ``[[own, cross], [cross', common]]``, where ``own`` has a block for each series.
    ``own_at`` and ``common_at`` say which parameters the two parts stand for. A centred parameter
    is in both: as each series' value, and as the centre of their prior.
    """

    def __init__(self, information: Array, roles: ParameterRoles) -> None:
        self.information = information
        self._arrange(np.diagonal(information, axis1=1, axis2=2), roles)

    def _arrange(self, diagonal: Array, roles: ParameterRoles) -> None:
        """Place the unknowns, and find from the information's ``diagonal`` which are informed."""
        self.roles = roles
        self.own_at = np.flatnonzero(roles.own.any(axis=0))
        self.common_at = np.flatnonzero(roles.shared | roles.centred)
        self.has_shared = (roles.active & roles.shared)[:, self.common_at]
        self.is_centre = 1.0 * (self.own_at[:, None] == self.common_at)
        self.precision = (roles.precision * roles.own)[:, self.own_at]
        own, common = (part[..., 0] for part in self._gather(diagonal[..., None]))
        common += self.precision.sum(axis=0) @ self.is_centre
        self.diagonal = own + self.precision, common + roles.common_precision[self.common_at]
        self.free = (
            roles.own[:, self.own_at] & (self.diagonal[0] > NO_INFORMATION),
            self.diagonal[1] > NO_INFORMATION,
        )

    @cached_property
    def own(self) -> Array:
        block = self.information[:, self.own_at][..., self.own_at]
        return block + self.precision[..., None] * np.eye(len(self.own_at))

    @cached_property
    def cross(self) -> Array:
        block = self.information[..., self.common_at][:, self.own_at] * self.has_shared[:, None]
        block *= self.roles.own[:, self.own_at, None]
        return block - self.precision[..., None] * self.is_centre

    @cached_property
    def common(self) -> Array:
        both = self.has_shared[:, None] & self.has_shared[..., None]
        block = (self.information[:, self.common_at][..., self.common_at] * both).sum(axis=0)
        np.fill_diagonal(block, self.diagonal[1])
        return block

    def times(self, step: Array) -> Array:
        """The product of each series' information with its ``step``."""
        return (self.information @ step[..., None])[..., 0]

    def _product(self, x: list[Array]) -> list[Array]:
        """The product of the whole matrix with the own and the common unknowns."""
        step = self._scatter(x[0][..., None], x[1][:, None])[..., 0]
        own, common = (part[..., 0] for part in self._gather(self.times(step)[..., None]))
        pull = self.precision * (x[0] - self.is_centre @ x[1])
        common += self.roles.common_precision[self.common_at] * x[1]
        return [own + pull, common - pull.sum(axis=0) @ self.is_centre]

    def _eliminate(self, own: Array, common: Array, free: tuple[Array, Array]) -> list[Array]:
        """Solve for the own and the common unknowns by the Schur complement. Right sides have a last axis."""
        n_common = len(self.common_at)
        if not n_common:
            return [solve_free(self.own, own, free[0]), common]
        solved = solve_free(self.own, np.concatenate([self.cross, own], axis=2), free[0])
        eliminated = np.tensordot(self.cross, solved, ((0, 1), (0, 1)))
        remainder = self.common - eliminated[:, :n_common]
        remainder += _JITTER * np.diag(np.diag(self.common))
        is_free = free[1] & (np.diag(remainder) > 0)
        common = solve_free(remainder, common - eliminated[:, n_common:], is_free)
        return [solved[..., n_common:] - solved[..., :n_common] @ common, common]

    def _scatter(self, own: Array, common: Array) -> Array:
        """Put own and common unknowns back into one array by series and parameter."""
        out = np.zeros((*self.roles.active.shape, own.shape[2]))
        out[:, self.common_at] = self.has_shared[..., None] * common
        out[:, self.own_at] += own
        return out

    def _gather(self, scores: Array) -> tuple[Array, Array]:
        """Split scores into the own ones and the sums of the shared ones."""
        shared = scores[:, self.common_at] * self.has_shared[..., None]
        return scores[:, self.own_at], shared.sum(axis=0)

    def influence(self, scores: Array) -> Array:
        """The change in the estimates that these scores cause, by series, parameter and a last axis."""
        return self._scatter(*self._eliminate(*self._gather(scores), self.free))

    def prior_influence(self, prior_variance: Array) -> Array:
        """The change in the estimates that the truth's distance from the priors' centres causes.

        That distance has the variance ``prior_variance``. Only products within a series have a
        meaning.
        """
        n, n_own, n_common = self.cross.shape
        scores = self.precision * np.sqrt(prior_variance[:, self.own_at])
        alone = solve_free(self.own, scores[..., None] * np.eye(n_own), self.free[0])
        roots = np.diag(np.sqrt(self.roles.common_precision[self.common_at]))
        joint = self._eliminate(np.zeros((n, n_own, n_common)), roots, self.free)
        parts = self._scatter(alone, np.zeros((n_common, n_own))), self._scatter(*joint)
        return np.concatenate(parts, axis=2)

    def inflation(self) -> Array:
        """The variance inflation factor of each series' parameters, which measures collinearity."""
        n, n_own, n_common = self.cross.shape
        alone = solve_free(self.own, np.broadcast_to(np.eye(n_own), self.own.shape), self.free[0])
        joint = self._eliminate(np.zeros((n, n_own, n_common)), np.eye(n_common), self.free)[1]
        own = np.diagonal(alone * self.own, axis1=1, axis2=2)
        return self._scatter(own[..., None], np.diag(joint * self.common)[:, None])[..., 0]

    def degrees_of_freedom(self) -> tuple[Array, int]:
        """The effective number of each series' own parameters, and the number of common ones."""
        shrunk = self._prior_share() if self.precision.any() else 0.0
        return self.free[0].sum(axis=1) - shrunk, self.free[1].sum()

    def _prior_share(self) -> Array:
        """By series, the trace of its priors' precision over its whole block."""
        prior = self.precision[..., None] * np.eye(len(self.own_at))
        return np.trace(solve_free(self.own, prior, self.free[0]), axis1=1, axis2=2)

    def step(self, score: Array, values: Array, lower: Array, upper: Array) -> Array:
        """The Newton step from ``values``, within these bounds on it, by an active-set method."""
        roles = self.roles
        centre = roles.common(values)
        own, common = self._gather(score[..., None])
        own = own[..., 0] - self.precision * (values - centre)[:, self.own_at]
        common = common[:, 0] - (roles.common_precision * centre * roles.shared)[self.common_at]
        has = self.has_shared
        low = lower[:, self.own_at], lower[:, self.common_at].max(0, initial=-np.inf, where=has)
        high = upper[:, self.own_at], upper[:, self.common_at].min(0, initial=np.inf, where=has)
        x = [np.zeros_like(own), np.zeros_like(common)]
        gradients = [own * self.free[0], common]
        right = gradients.copy()

        def move_to(new: list[Array]) -> None:
            product = self._product([new[k] - x[k] for k in range(2)])
            right[:] = [(right[k] - product[k]) * self.free[k] for k in range(2)]
            x[:] = new

        at_bound: list[Array] = []
        for round_ in range(_MAX_ROUNDS):
            binding = [
                (x[k] < low[k]) | (x[k] > high[k])
                | ((x[k] == low[k]) & (gradients[k] <= 0))
                | ((x[k] == high[k]) & (gradients[k] >= 0))
                for k in range(2)
            ]  # fmt: skip
            if round_ >= _ROUNDS_WITH_RELEASE:
                binding = [binding[k] | at_bound[k] for k in range(2)]
            if at_bound and all(map(np.array_equal, binding, at_bound)):
                break
            at_bound = binding
            move_to([x[k].clip(low[k], high[k]) for k in range(2)])
            free = self.free[0] & ~at_bound[0], self.free[1] & ~at_bound[1]
            moves = self._eliminate(right[0][..., None], right[1][:, None], free)
            move_to([x[k] + moves[k][..., 0] for k in range(2)])
            gradients = [gradient * at_bound[k] for k, gradient in enumerate(right)]
        return self._scatter(x[0][..., None], x[1][:, None])[..., 0].clip(lower, upper)
