"""The automatic forecaster with parts taken away."""

from dataclasses import replace

from sk_rminar import AutoRMINARForecaster, DirectRMINARForecaster


class Untrained(DirectRMINARForecaster):
    """Keeps the weights that were learned on simulated panels."""

    def _learner(self):
        return replace(super()._learner(), fine_tunes=False)


ABLATION = {
    "direct": lambda sp: DirectRMINARForecaster(sp=sp),
    "direct-one-season": lambda sp: DirectRMINARForecaster(sp=[sp]),
    "direct-untrained": lambda sp: Untrained(sp=sp),
    "recursive": lambda sp: AutoRMINARForecaster(sp=sp, combine=False),
}
