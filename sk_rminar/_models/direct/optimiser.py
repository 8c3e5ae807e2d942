"""Stochastic gradient descent on the gate's weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sk_rminar._common import Array
from sk_rminar._kernels import direct

# By output, the size of its weights, to which their steps are scaled. The slopes on the signals are
# small, since the noise of all of them adds up in the mean.
OUTPUT_SIZES = np.array(
    [0.1 if name.startswith("signal/") else 1 for name in direct.OUTPUTS], dtype=np.float32
)


@dataclass(frozen=True)
class Adam:
    """Adam, with a learning rate that warms up and then falls linearly to zero."""

    n_steps: int
    batch_size: int
    learning_rate: Array | float  # may be by weight
    penalty: Array | float  # on the squared distance from the starting weights, for each row
    beta_1: float = 0.9
    beta_2: float = 0.99
    epsilon: float = 1e-3  # large, so that a weight which few rows inform hardly moves
    warm_up: int = 10  # steps

    def minimise(self, weights: Array, gradient_of: Callable[[slice], Array], n_rows: int) -> None:
        """Change the weights in place. ``gradient_of`` gives the gradient there, summed over some rows."""
        start = weights.copy()
        first_moment, second_moment = np.zeros((2, *weights.shape), dtype=np.float32)
        for step in range(1, self.n_steps + 1):
            first = (step - 1) * self.batch_size % max(n_rows - self.batch_size + 1, 1)
            gradient = gradient_of(slice(first, min(first + self.batch_size, n_rows)))
            gradient = gradient / self.batch_size + self.penalty * (weights - start)
            first_moment += (1 - self.beta_1) * (gradient - first_moment)
            second_moment += (1 - self.beta_2) * (gradient * gradient - second_moment)
            schedule = min(step / self.warm_up, 1) * (1 - (step - 1) / self.n_steps)
            rate = self.learning_rate * (schedule / (1 - self.beta_1**step))
            spread = np.sqrt(second_moment / (1 - self.beta_2**step))
            weights -= rate * first_moment / (spread + self.epsilon)
