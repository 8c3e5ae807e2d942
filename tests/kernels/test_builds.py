"""The portable build of the kernels against the one for AVX2."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sk_rminar import DirectRMINARForecaster, INARForecaster, INGARCHForecaster, RMINARForecaster
from sk_rminar._kernels import BUILD
from tests.helpers import ROOT, counts, wide

CHILD = """
import sys, numpy as np
from tests.kernels.test_builds import BUILD, answers
np.savez(sys.argv[1], build=BUILD, **answers())
"""


def answers():
    """Numbers from every module of the kernels."""
    frame, fh = wide(8, 300), [1, 2, 7]
    models = {
        "few lags": RMINARForecaster(2),
        "many lags": RMINARForecaster(6, variance="mixed"),
        "season": RMINARForecaster(q=1, sp=7, variance="level"),
        "pooled": RMINARForecaster(2, pooling="partial"),
        "structural": RMINARForecaster(2, distribution="structural"),
        "inar": INARForecaster(2),
        "log link": INGARCHForecaster(link="log"),
        "direct": DirectRMINARForecaster(sp=7),
    }
    found = {"process": counts(500).to_numpy()}
    for name, model in models.items():
        model.fit(frame)
        found[f"{name}: mean"] = model.predict(fh)
        found[f"{name}: variance"] = model.predict_var(fh)
        found[f"{name}: quantiles"] = model.predict_quantiles(fh, alpha=[0.1, 0.5, 0.9])
        found[f"{name}: paths"] = model.sample_paths(fh, 20, series="s0")
        if name != "direct":
            found[f"{name}: parameters"] = model.params_
            found[f"{name}: errors"] = model.stderr_
            found[f"{name}: likelihood"] = model.log_likelihood_
    return {name: np.asarray(values, dtype=float) for name, values in found.items()}


@pytest.mark.filterwarnings("ignore:.*use the two-moment law")
@pytest.mark.skipif(BUILD != "avx2", reason="the portable build is the one in use")
def test_the_builds_agree(tmp_path):
    path, env = tmp_path / "baseline.npz", os.environ | {"SK_RMINAR_KERNELS": "baseline"}
    subprocess.run([sys.executable, "-c", CHILD, path], cwd=ROOT, env=env, check=True)
    with np.load(path) as portable:
        assert portable["build"] == "baseline"
        for name, values in answers().items():
            rtol = 1e-5 if name.startswith("direct") else 1e-7  # it works in single precision
            assert_allclose(values, portable[name], rtol=rtol, atol=1e-9, err_msg=name)
