"""Stochastic gradient descent on the gate's weights."""

from dataclasses import dataclass, replace

import numpy as np

from sk_rminar._common import Array
from sk_rminar._models.direct.filters import Rows
from sk_rminar._models.direct.model import DirectModel


@dataclass(frozen=True)
class Adam:
    """Adam, with a learning rate that warms up and then falls linearly to zero."""

    n_steps: int
    batch_size: int
    learning_rate: Array | float  # may be a column, by feature
    penalty: float  # on the squared distance from the starting weights, for each row
    beta_1: float = 0.9
    beta_2: float = 0.99
    epsilon: float = 1e-3  # large, so that a weight which few rows inform hardly moves
    warm_up: int = 10  # steps

    def minimise(self, model: DirectModel, data: Rows, order: Array) -> DirectModel:
        """Train on batches of the rows in this order, which is repeated as need be."""
        start = model.kernel_weights()
        weights = start.copy()
        gate = model.gate(weights)
        first_moment, second_moment = np.zeros((2, *weights.shape), dtype=np.float32)
        for step in range(1, self.n_steps + 1):
            first = (step - 1) * self.batch_size % max(len(order) - self.batch_size + 1, 1)
            gradient = gate.gradient(*data, order[first : first + self.batch_size])[1]
            gradient = gradient / self.batch_size + self.penalty * (weights - start)
            first_moment += (1 - self.beta_1) * (gradient - first_moment)
            second_moment += (1 - self.beta_2) * (gradient * gradient - second_moment)
            schedule = min(step / self.warm_up, 1) * (1 - (step - 1) / self.n_steps)
            rate = self.learning_rate * (schedule / (1 - self.beta_1**step))
            spread = np.sqrt(second_moment / (1 - self.beta_2**step))
            weights -= rate * first_moment / (spread + self.epsilon)
        return replace(model, weights=weights[:, model.columns])
