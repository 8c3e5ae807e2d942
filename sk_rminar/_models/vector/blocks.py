"""Linear systems with a small block for each series, joined by the parameters that they share.

The own blocks are eliminated first, so the cost is in proportion to the number of series.
"""

from dataclasses import dataclass

import numpy as np

from sk_rminar._common import Array

_JITTER = 1e-11  # on a unit diagonal, so that collinear columns share their effect
# after the first, bounds are only added, which must end
_RELEASING_ROUNDS = 8
_MAX_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class Sharing:
    """The role of each parameter. Values are always held by series and parameter."""

    active: Array  # by series and parameter; the others stay as they are
    shared: Array  # by parameter: one value for all series
    centred: Array  # by parameter: own values, drawn toward a common one
    pull: Array  # by series and parameter, the precision around the centre, or else around 0
    common_pull: Array  # by parameter, the precision of a shared value or a centre around 0
    centre: Array | None = None  # by parameter, where ``pull`` draws to if that is held

    @property
    def own(self) -> Array:
        return self.active & ~self.shared

    @property
    def is_joint(self) -> bool:
        return bool((self.shared | self.centred).any())

    def take(self, rows: Array, values: Array) -> "Sharing":
        """These series alone, with what they share held as it is in ``values``, which has all."""
        none = np.zeros_like(self.shared)
        centre = self.common(values) * ~self.shared
        return Sharing(self.own[rows], none, none, self.pull[rows], 0.0 * none, centre)

    def common(self, values: Array) -> Array:
        """By parameter: the shared value, the best centre, or 0."""
        if self.centre is not None:
            return self.centre
        pull = self.pull * self.own * self.centred
        centre = (pull * values).sum(axis=0) / np.maximum(pull.sum(0) + self.common_pull, 1e-300)
        held = values[self.active.argmax(axis=0), np.arange(values.shape[1])]
        return np.where(self.shared, held, centre)

    def penalty(self, values: Array) -> Array:
        """By series, its part of minus the log prior."""
        common = self.common(values)
        own = (self.pull * self.own * (values - common) ** 2).sum(axis=1)
        return (own + self.common_pull @ common**2 / len(values)) / 2


def solve_free(matrix: Array, right: Array, free: Array) -> Array:
    """On the free rows and columns, with 0 for the rest. There may be a leading axis."""
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    scale = (free / np.sqrt(np.where(free, diagonal, 1.0)))[..., None]
    unit = matrix * scale * scale.swapaxes(-1, -2)
    place = np.arange(matrix.shape[-1])
    unit[..., place, place] = 1 + _JITTER
    return scale * np.linalg.solve(unit, scale * right)


class Blocks:
    """The information of the data, by series, with the priors added."""

    def __init__(self, information: Array, sharing: Sharing) -> None:
        self.sharing = sharing
        own = sharing.own
        self.mine = np.flatnonzero(own.any(axis=0))
        self.ours = np.flatnonzero(sharing.shared | sharing.centred)
        self.joins = (sharing.active & sharing.shared)[:, self.ours]
        pull = sharing.pull * own
        rows = information[:, self.mine]
        self.pull = pull[:, self.mine]
        self.own = rows[..., self.mine] + self.pull[..., None] * np.eye(len(self.mine))
        self.cross = rows[..., self.ours] * self.joins[:, None] * own[:, self.mine, None]
        self.cross -= self.pull[..., None] * (self.mine[:, None] == self.ours)
        both = self.joins[:, None] & self.joins[..., None]
        self.common = (information[:, self.ours][..., self.ours] * both).sum(axis=0)
        self.common += np.diag((pull.sum(axis=0) + sharing.common_pull)[self.ours])
        self.free = (
            own[:, self.mine] & (np.diagonal(self.own, axis1=1, axis2=2) > 1e-200),
            np.diag(self.common) > 1e-200,
        )

    def _eliminate(self, own: Array, common: Array, free: tuple[Array, Array]) -> list[Array]:
        """Right sides have a last axis."""
        n_common = len(self.ours)
        if not n_common:
            return [solve_free(self.own, own, free[0]), common]
        solved = solve_free(self.own, np.concatenate([self.cross, own], axis=2), free[0])
        taken = np.tensordot(self.cross, solved, ((0, 1), (0, 1)))
        left = self.common - taken[:, :n_common]
        left += _JITTER * np.diag(np.diag(self.common))
        common = solve_free(left, common - taken[:, n_common:], free[1] & (np.diag(left) > 0))
        return [solved[..., n_common:] - solved[..., :n_common] @ common, common]

    def _spread(self, own: Array, common: Array) -> Array:
        out = np.zeros((*self.sharing.active.shape, own.shape[2]))
        out[:, self.ours] = self.joins[..., None] * common
        out[:, self.mine] += own
        return out

    def _gather(self, scores: Array) -> tuple[Array, Array]:
        return scores[:, self.mine], (scores[:, self.ours] * self.joins[..., None]).sum(axis=0)

    def influence(self, scores: Array) -> Array:
        """How the estimates move with these scores, by series, parameter and a last axis."""
        return self._spread(*self._eliminate(*self._gather(scores), self.free))

    def prior_influence(self, spread: Array) -> Array:
        """The same for the priors' own errors, which have the variance ``spread``.

        Only products within a series have a meaning.
        """
        n, n_own, n_common = self.cross.shape
        scores = self.pull * np.sqrt(spread[:, self.mine])
        alone = solve_free(self.own, scores[..., None] * np.eye(n_own), self.free[0])
        roots = np.diag(np.sqrt(self.sharing.common_pull[self.ours]))
        joint = self._eliminate(np.zeros((n, n_own, n_common)), roots, self.free)
        parts = self._spread(alone, np.zeros((n_common, n_own))), self._spread(*joint)
        return np.concatenate(parts, axis=2)

    def inflation(self) -> Array:
        """By series and parameter, the factor by which the other columns raise its variance."""
        n, n_own, n_common = self.cross.shape
        alone = solve_free(self.own, np.broadcast_to(np.eye(n_own), self.own.shape), self.free[0])
        joint = self._eliminate(np.zeros((n, n_own, n_common)), np.eye(n_common), self.free)[1]
        own = np.diagonal(alone * self.own, axis1=1, axis2=2)
        return self._spread(own[..., None], np.diag(joint * self.common)[:, None])[..., 0]

    def freedom(self) -> tuple[Array, int]:
        """The effective number of each series' own parameters, and the number of common ones."""
        inverse = solve_free(self.own, self.pull[..., None] * np.eye(len(self.mine)), self.free[0])
        return self.free[0].sum(axis=1) - np.trace(inverse, axis1=1, axis2=2), self.free[1].sum()

    def step(self, score: Array, values: Array, lower: Array, upper: Array) -> Array:
        """The Newton step from ``values``, within these bounds on it, by an active-set method."""
        sharing = self.sharing
        centre = self.sharing.common(values)
        own, common = self._gather(score[..., None])
        own = own[..., 0] - self.pull * (values - centre)[:, self.mine]
        common = common[:, 0] - (sharing.common_pull * centre * sharing.shared)[self.ours]
        low = lower[:, self.mine], np.where(self.joins, lower[:, self.ours], -np.inf).max(axis=0)
        high = upper[:, self.mine], np.where(self.joins, upper[:, self.ours], np.inf).min(axis=0)

        def left(x: list[Array]) -> list[Array]:
            return [
                own - (self.own @ x[0][..., None])[..., 0] - self.cross @ x[1],
                common - np.tensordot(x[0], self.cross, 2) - self.common @ x[1],
            ]

        x = [np.zeros_like(own), np.zeros_like(common)]
        pushes = [own, common]
        held: list[Array] = []
        for round_ in range(_MAX_ROUNDS):
            now = [
                (x[k] < low[k]) | (x[k] > high[k])
                | ((x[k] == low[k]) & (pushes[k] <= 0))
                | ((x[k] == high[k]) & (pushes[k] >= 0))
                for k in range(2)
            ]  # fmt: skip
            if round_ >= _RELEASING_ROUNDS:
                now = [now[k] | held[k] for k in range(2)]
            x = [x[k].clip(low[k], high[k]) for k in range(2)]
            if held and all(map(np.array_equal, now, held)):
                break
            held = now
            right = left(x)
            free = self.free[0] & ~held[0], self.free[1] & ~held[1]
            moves = self._eliminate(right[0][..., None], right[1][:, None], free)
            x = [x[k] + moves[k][..., 0] for k in range(2)]
            pushes = [push * held[k] for k, push in enumerate(left(x))]
        return self._spread(x[0][..., None], x[1][:, None])[..., 0].clip(lower, upper)
