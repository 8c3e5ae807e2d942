"""What else a user of a release may have pickled: ``python -m tests.saved.objects``.

Run it once for each new format.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from sk_rminar import AutoRMINARForecaster, RMINARForecaster, evaluation, laws, process

FILE = "objects.pickle"
Y = pd.Series(np.random.RandomState(0).poisson(np.resize([3, 9, 5, 6], 80)), name="y")


class Labelled(RMINARForecaster):
    """A user's subclass, with a constructor of its own."""

    def __init__(self, label="shop"):
        self.label = label
        super().__init__(p=2)


def numbers(*parts):
    return np.concatenate([np.ravel(part) for part in parts]).tolist()


def moments(found):
    assert len(found.simulate(5, 0)) == 5
    return numbers(found.mean(), found.variance(), found.acf(2))


def score(metric):
    return [float(metric(Y[-2:], RMINARForecaster().fit(Y[:-2]).predict_proba([1, 2])))]


def law(found):
    return numbers(found.mean(), found.var(), found.pmf([-1, 0, 2]))


def distribution(found):
    return numbers(found.mean(), found.var(), found.cdf(4), found.ppf(0.9), found.iloc[[0]].pmf(5))


def forecast(model):
    return numbers(model.predict([1, 2]), model.clone().fit(Y).predict([1]))


SCORES = ("MSPFE", "DawidSebastiani", "LogScore", "RankedProbabilityScore")
QUESTIONS = {
    **dict.fromkeys(("rminar", "inar", "ingarch", "mthingarch"), moments),
    "stationarity": repr,
    "law": law,
    "signed_law": law,
    **dict.fromkeys(SCORES, score),
    "distribution": distribution,
    "total": distribution,
    "summary": lambda found: repr(found) + found._repr_html_(),
    "test": lambda found: [found.statistic, found.pvalue, found.df],
    "estimate": lambda found: [found.estimate, found.stderr],
    "subclass": forecast,
    "auto_too_short": lambda model: [*forecast(model)[:2], len(model.cv_results_)],
}


def objects():
    model, counts = RMINARForecaster().fit(Y), RMINARForecaster(sp=4, distribution="empirical")
    rminar = process.RMINARProcess([laws.poisson(0.4)], laws.poisson(2))
    return {
        "rminar": rminar,
        "inar": process.INARProcess([0.4], laws.poisson(2)),
        "ingarch": process.INGARCHProcess(1.0, [0.3], [0.4]),
        "mthingarch": process.MthINGARCHProcess(1.0, [0.3], [0.4], laws.poisson(1)),
        "stationarity": rminar.stationarity(),
        "law": laws.nb1(2.0, 3.0),
        "signed_law": laws.negbin_difference(2.0, 1.0, 3.0),
        **{name: getattr(evaluation, name)() for name in SCORES},
        "distribution": counts.fit(Y).predict_proba([1, 2]),
        "total": model.predict_total([1, 2, 3]),
        "summary": model.summary(),
        "test": model.test_inputs(),
        "estimate": model.nb2_dispersion(),
        "subclass": Labelled().fit(Y),
        "auto_too_short": AutoRMINARForecaster(max_p=1).fit(Y[:6]),
    }


def main():
    folder = f"format{RMINARForecaster().fit(Y).format_version_}"
    saved = {name: (pickle.dumps(v), QUESTIONS[name](v)) for name, v in objects().items()}
    with (Path(__file__).with_name(folder) / FILE).open("xb") as file:
        pickle.dump(saved, file)


if __name__ == "__main__":
    from tests.saved.objects import main  # so that pickles name this module, and not __main__

    main()
