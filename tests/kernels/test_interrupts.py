"""Ctrl-C stops a long call within two seconds, and the process can then carry on."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT to one process")

LIMIT, HEAD_START, PATIENCE = 2.0, 1.0, 120.0
# Reads an expression that prepares a call, and makes the call. One child serves many tests.
CHILD = """
import signal, sys, warnings
from functools import partial
import numpy as np, pandas as pd
from sktime.split import ExpandingWindowSplitter
from sk_rminar import (
    AutoRMINARForecaster, DirectRMINARForecaster, INARForecaster, RMINARForecaster
)
from sk_rminar.evaluation import backtest

def noise(*shape, mean=5):
    return pd.DataFrame(np.random.default_rng(0).poisson(mean, shape))

def slow(n_jobs):
    return RMINARForecaster(60, q=3, tol=1e-300, max_iter=10**6, n_jobs=n_jobs)

warnings.simplefilter("ignore")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
for line in sys.stdin:
    call = eval(line)
    try:
        print("started", flush=True)
        call()
        print("finished", flush=True)
    except KeyboardInterrupt:
        print("interrupted", flush=True)
"""
ON_ONE_THREAD = {
    "likelihood": "partial(INARForecaster(3, method='ml').fit, noise(2000, mean=3000))",
    "paths": "partial(RMINARForecaster(q=1).fit(noise(200)).sample_paths, [2000], 100_000)",
}
ON_THREADS = {
    "fit": "partial(slow({0}).fit, noise(100_000, 4))",
    "pooled fit": "partial(slow({0}).set_params(pooling='partial').fit, noise(5000, 200))",
    "simulated quantiles": (
        "partial(RMINARForecaster(2, distribution='structural', n_jobs={0})"
        ".fit(noise(100, 200)).predict_quantiles, [2000])"
    ),
    "backtest": (
        "partial(backtest, slow({0}), ExpandingWindowSplitter([1], 19_800, 1), noise(20_000))"
    ),
    "search": "partial(AutoRMINARForecaster(sp=24, n_jobs={0}).fit, noise(5000, 1000))",
    "direct fit": "partial(DirectRMINARForecaster(sp=[24, 168], n_jobs={0}).fit, noise(20_000, 1000))",
}
CALLS = ON_ONE_THREAD | {
    f"{name}, n_jobs={n_jobs}": call.format(n_jobs)
    for name, call in ON_THREADS.items()
    for n_jobs in (1, 2)
}


class Child:
    def __init__(self):
        self.process, self.reader = None, ThreadPoolExecutor(1)

    def start(self, call):
        if self.process is None:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self.process = subprocess.Popen(
                [sys.executable, "-c", CHILD], cwd=ROOT, text=True, **pipes
            )
        print(call, file=self.process.stdin, flush=True)
        self.expect("started", PATIENCE)

    def expect(self, word, seconds):
        try:
            said = self.reader.submit(self.process.stdout.readline).result(seconds).strip()
        except TimeoutError:
            said = f"nothing for {seconds} s"
        if said != word:
            self.stop()
        assert said == word

    def stop(self):
        if self.process is not None:
            with self.process:
                self.process.kill()
            self.process = None


@pytest.fixture(scope="module")
def child():
    child = Child()
    yield child
    child.stop()
    child.reader.shutdown()


@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_stops(child, name):
    child.start(CALLS[name])
    time.sleep(HEAD_START)
    child.process.send_signal(signal.SIGINT)
    child.expect("interrupted", LIMIT)
