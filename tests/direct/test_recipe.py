"""The recipe in docs/contributing.md for adding a feature, followed on a copy of the source."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig

import numpy as np
import pandas as pd
import pytest

from sk_rminar import DirectRMINARForecaster, load, save
from sk_rminar._kernels import direct
from tests.helpers import ROOT

Y = pd.Series(np.random.default_rng(0).poisson(np.tile([9, 9, 9, 9, 20, 2, 2], 30)))
FH = list(range(1, 15))
IN_THE_COPY = f"""
import numpy as np
import pandas as pd
from sk_rminar import load, save
old = load("old.zip")
new = old.clone().fit(pd.Series({Y.tolist()}))
np.save("means.npy", [old.predict({FH}), new.predict({FH})])
save(new, "new.zip")
"""


def run(folder, *command):
    env = os.environ | {"SK_RMINAR_KERNELS": "baseline", "PYTHONPATH": str(folder)}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_feature_is_a_function_a_line_and_a_command(tmp_path):
    old = DirectRMINARForecaster(sp=7).fit(Y)
    save(old, tmp_path / "old.zip")
    for name in ("sk_rminar", "tools"):
        shutil.copytree(ROOT / name, tmp_path / name)

    recipe = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    function, line = re.findall(r"```cython\n(.*?)```", recipe, flags=re.DOTALL)
    with (tmp_path / "sk_rminar/_kernels/direct/features.pxi").open("a") as features:
        features.write(f"\n{function}\n{line}")
    build(tmp_path)
    printed = run(
        tmp_path, sys.executable, "-m", "tools.train_prior", "--panels=100", "--steps=150"
    )
    assert f"{len(direct.FEATURES) + 1} features, of which new: log_gap\n" in printed
    assert re.search(r"before +log score \d.*\n +after +log score \d", printed)

    run(tmp_path, sys.executable, "-c", IN_THE_COPY)
    reopened, refitted = np.load(tmp_path / "means.npy")
    np.testing.assert_allclose(reopened, old.predict(FH), rtol=1e-5)
    assert 1e-3 < np.abs(refitted / reopened - 1).max() < 0.5
    with pytest.raises(ValueError, match="the feature 'log_gap'"):
        load(tmp_path / "new.zip")


def build(folder):
    """The one module that changed, without optimisation, which takes a tenth of the time."""
    kernels = folder / "sk_rminar" / "_kernels"
    directives = "boundscheck=False,wraparound=False,cdivision=True,cpow=True,infer_types=True"
    cython = [sys.executable, "-m", "cython", "-3", "-X", f"{directives},auto_pickle=False"]
    run(folder, *cython, "--module-name=sk_rminar._kernels.baseline.direct", kernels / "direct.pyx")
    (target,) = kernels.glob("baseline/direct.*.so")
    includes = [f"-I{path}" for path in (sysconfig.get_path("include"), np.get_include())]
    link = shlex.split(sysconfig.get_config_var("LDSHARED"))
    run(folder, *link, "-fPIC", "-O0", *includes, kernels / "direct.c", "-o", target, "-lm")
