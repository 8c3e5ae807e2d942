"""Objects whose pickles name private classes. Run under a release, this writes their fixture."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from sk_rminar import INGARCHForecaster, interventions, laws
from sk_rminar.process import VectorRMINARProcess

FILE = Path(__file__).with_suffix(".pickle")
HOURS = pd.date_range("2024-01-01", periods=24 * 21, freq="h", unit="ns")
OPEN_HOURS = pd.DatetimeIndex(HOURS.to_numpy()[(HOURS.hour >= 10) & (HOURS.hour < 15)])


def detection():
    y = pd.Series(np.repeat([5, 25], 50) + np.arange(100) % 3, OPEN_HOURS[:100])
    return interventions.detect(INGARCHForecaster(q=0).fit(y), delta=1, n_boot=39)


def vector_process():
    coefs = [[laws.poisson(0.3), 0], [laws.poisson(0.2), laws.poisson(0.1)]]
    process = VectorRMINARProcess([coefs], laws.poisson(2))
    process.variance()  # fills its caches
    return process


if __name__ == "__main__":
    FILE.write_bytes(pickle.dumps({"detection": detection(), "process": vector_process()}))
