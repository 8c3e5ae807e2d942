"""Single values so far above all others that they are probably mistakes."""

import numpy as np

from sk_rminar._data.panel import Panel
from sk_rminar._kernels import scans
from sk_rminar._warnings import warn

# Under a tail so heavy that it has no mean, the largest value is this many times the next once in 50.
_OUTLIER_RATIO = 50.0
_LEAST_NONZERO = 20  # with fewer, as for a spare part, the next largest says little


def warn_about_outliers(panel: Panel) -> None:
    """Warn if one value of a series is far larger in size than all its others."""
    batch = panel.batch
    place = np.empty(len(batch), dtype=np.int64)
    rest, n_nonzero = np.empty((2, len(batch)))
    scans.largest_sizes(batch, place, rest, n_nonzero)
    judged = np.flatnonzero(n_nonzero >= _LEAST_NONZERO)
    outliers = judged[np.abs(batch.values[place[judged]]) > _OUTLIER_RATIO * rest[judged]]
    if len(outliers):
        others = f" So do {len(outliers) - 1:,} more series." * (len(outliers) > 1)
        warn(
            f"y has one value, {panel.value_at(int(place[outliers[0]]))}, far beyond all its others, which are at "
            f"most {rest[outliers[0]]:.15g} in size.{others} It raises means, totals and reorder points. "
            "If it is a mistake, or will not recur, replace it with NaN."
        )
