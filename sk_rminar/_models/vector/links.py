"""Which series each equation reads.

A *source* is a series, or in a network also the weighted sum of a series' neighbours. Every
equation has the same number of *slots*, each of which reads one source. Slot 0 is its own past.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sk_rminar._common import Array, check_memory, ragged_range
from sk_rminar._data.neighbours import without_diagonal

NORMALISATIONS = (None, "source", "target")


def neighbourhood_orders(adjacent: sparse.csr_array, max_order: int) -> sparse.csr_array:
    """The fewest links from j to i, where that is between 1 and ``max_order``."""
    orders = frontier = adjacent = adjacent.sign()
    for order in range(2, max_order + 1):
        most = min((frontier @ np.diff(adjacent.indptr)).sum(), float(adjacent.shape[0]) ** 2)
        check_memory(48 * most, f"The neighbours of order {order} (lower max_order)")
        reached = without_diagonal(frontier @ adjacent).sign()
        frontier = without_diagonal(reached - reached.multiply(orders.sign()))
        if not frontier.nnz:
            break
        orders = orders + order * frontier
    return without_diagonal(orders)


def holds_orders(network: sparse.csr_array) -> bool:
    """Whether the weights of 2 join exactly the series that are two weights of 1 apart."""
    first, second = (sparse.csr_array(network == order).astype(float) for order in (1, 2))
    if not second.nnz or (network.data != np.floor(network.data)).any():
        return False
    return not ((neighbourhood_orders(first, 2) == 2) != (second > 0)).nnz


@dataclass(frozen=True, eq=False)
class Links:
    """The source that each slot of each equation reads, and the network if there is one."""

    reads: Array  # by series and slot, the source
    used: Array  # by series and slot
    network: sparse.csr_array | None = None  # the weights; under a decay, the orders
    normalise: str | None = None
    decays: bool = False

    @classmethod
    def full(cls, n_series: int, mask: sparse.csr_array | None) -> "Links":
        """The links of full matrices: a slot for each series that the ``mask`` allows."""
        own = np.arange(n_series)
        if mask is None:
            check_memory(24.0 * n_series**2, "Full coefficient matrices")
            others = own[:-1] + (own[:-1] >= own[:, None])
            return cls(np.column_stack([own, others]), np.ones((n_series, n_series), dtype=bool))
        others = without_diagonal(mask)
        counts = np.diff(others.indptr)
        reads = np.tile(own[:, None], 1 + counts.max())
        used = np.zeros(reads.shape, dtype=bool)
        place = np.repeat(own, counts), ragged_range(np.ones_like(counts), counts)
        reads[place] = others.indices
        used[place] = True
        used[:, 0] = mask.diagonal() > 0
        return cls(reads, used)

    @classmethod
    def of_network(cls, network: sparse.csr_array, normalise: str | None, decays: bool) -> "Links":
        """The links of a network: a slot for the series itself, and one for the sum of its neighbours."""
        own = np.arange(network.shape[0])
        linked = np.diff(network.indptr) > 0
        reads = np.column_stack([own, len(own) + own])
        used = np.column_stack([own >= 0, linked])
        return cls(reads, used, network, normalise, decays)

    def __len__(self) -> int:
        return len(self.reads)

    @property
    def n_slots(self) -> int:
        """The number of sources that an equation can read."""
        return self.reads.shape[1]

    @property
    def n_sources(self) -> int:
        """The number of series, and in a network of their sums of neighbours too."""
        return len(self) * (1 if self.network is None else 2)

    def weights(self, decay: float, derivative: bool = False) -> sparse.csr_array | None:
        """The network's weights, or their derivative in the decay."""
        if self.network is None:
            return None
        data = self.network.data
        values, rate = (data**-decay, -np.log(data)) if self.decays else (data, 0 * data)
        if self.normalise:
            rows = np.repeat(np.arange(len(self)), np.diff(self.network.indptr))
            groups = self.network.indices if self.normalise == "source" else rows
            values = values / np.bincount(groups, values)[groups]
            rate = rate - np.bincount(groups, values * rate)[groups]
        parts = values * rate if derivative else values, self.network.indices, self.network.indptr
        return sparse.csr_array(parts, shape=self.network.shape)

    def matrix(self, by_slot: Array) -> sparse.csr_array:
        """Turn entries by series and slot into a sparse matrix of series by sources."""
        kept = self.used & (by_slot != 0)
        parts = by_slot[kept], self.reads[kept], np.r_[0, kept.sum(axis=1).cumsum()]
        return sparse.csr_array(parts, shape=(len(self), self.n_sources))


def sources(weights: sparse.csr_array | None, values: Any) -> Any:
    """Turn a row for each series into a row for each source, by appending the sums of neighbours."""
    if weights is None:
        return values
    if sparse.issparse(values):
        return sparse.vstack([values, weights @ values], format="csr")
    return np.concatenate([values, weights @ values])
