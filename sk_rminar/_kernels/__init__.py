"""Compiled loops: numbers in, numbers out.

``recursive`` fits, forecasts and simulates the recursive models, ``laws`` has their distributions,
``direct`` has the direct forecaster's loops, and ``scans`` passes over raw data.

The four busiest modules are built twice on x86-64, and the build that this processor can run is
imported. Set ``SK_RMINAR_KERNELS=baseline`` to choose the portable one. Kernels release the GIL
and do not check bounds: their callers size the arrays.
"""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import Any


def _best_build() -> str:
    if find_spec(f"{__name__}.probabilities") is None:
        raise ImportError(
            "sk-rminar's kernels are not compiled. If Python was started in a clone, start it in "
            "another folder, or build the clone in place with: pip install -e ."
        )
    wanted = os.environ.get("SK_RMINAR_KERNELS") != "baseline"
    able = import_module(f"{__name__}.processor").has_avx2()
    return "avx2" if wanted and able and find_spec(f"{__name__}.avx2.fitting") else "baseline"


BUILD = _best_build()

scans: Any = import_module(f"{__name__}.{BUILD}.scans")
direct: Any = import_module(f"{__name__}.{BUILD}.direct")
fitting: Any = import_module(f"{__name__}.{BUILD}.fitting")
forecasting: Any = import_module(f"{__name__}.{BUILD}.forecasting")
probabilities: Any = import_module(f"{__name__}.probabilities")
processes: Any = import_module(f"{__name__}.processes")
