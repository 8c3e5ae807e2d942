"""The simulation designs of Aknouche, Gouveia and Scotto, with the figures that they print."""

from typing import NamedTuple

from sk_rminar import laws
from sk_rminar.process import RMINARProcess


class Design(NamedTuple):
    process: RMINARProcess
    paper_mean: list  # of the mean parameters, then the variance parameters
    paper_sd: list
    paper_se: list

    @property
    def options(self):
        tied = (
            {}
            if self.process.error is None
            else {"errors": "multiplicative", "variance": "poisson"}
        )
        return {"p": len(self.process.coefs), **tied}

    @property
    def truth(self):
        inputs = [self.process.innovation, *self.process.coefs]
        error = self.process.error
        return [law.mean() for law in inputs] + [
            law.var() for law in (inputs if error is None else [error])
        ]


def _poisson(intercept, *coefs, error=None):
    return RMINARProcess([laws.poisson(coef) for coef in coefs], laws.poisson(intercept), error)


def _mixed(intercept, first, second, third):
    coefs = [laws.poisson(first), laws.nb2(second, 3), laws.nb1(third, 2)]
    return RMINARProcess(coefs, laws.binomial(intercept, 5))


def _skellam(intercept, *coefs):
    return RMINARProcess([laws.skellam(*pair) for pair in coefs], laws.skellam(*intercept))


def _design(process, *rows):
    return Design(process, *([float(value) for value in row.split()] for row in rows))


_ERROR = laws.poisson(1)
DESIGNS = {
    "1a": _design(
        _poisson(2, 0.3, 0.2, 0.1, 0.1),
        "2.1249 .2913 .1911 .0946 .0929 1.9826 .2829 .1863 .0901 .0891",
        ".3399 .0562 .0514 .0475 .0462 .1321 .0056 .0078 .0074 .0076",
        ".2540 .0526 .0504 .0449 .0436 .0318 .0019 .0022 .0020 .0021",
    ),
    "1b": _design(
        _poisson(1, 0.4, 0.3, 0.1, 0.2),
        "1.1151 .3907 .2932 .0936 .1963 .9455 .3769 .2818 .0900 .1823",
        ".2513 .0574 .0605 .0462 .0574 .0841 .0083 .0082 .0076 .0122",
        ".1567 .0537 .0539 .0447 .0497 .0130 .0026 .0028 .0026 .0032",
    ),
    "1c": _design(
        _poisson(0.1, 0.5, 0.2, 0.3, 0.2),
        ".1028 .5087 .2073 .2892 .2008 .0551 .5048 .1956 .3147 .1703",
        ".0190 .0662 .0540 .0671 .0592 .0141 .0241 .0295 .0322 .0430",
        ".0188 .0635 .0573 .0639 .0583 .0045 .0043 .0046 .0046 .0054",
    ),
    "2a": _design(
        _mixed(2, 0.3, 0.2, 0.1),
        "2.0834 .2952 .1929 .0866 2.0834 .2952 .1929 .0866",
        ".2228 .0518 .0467 .0443 .2228 .0518 .0467 .0443",
        ".2120 .0538 .0519 .0480 .0390 .0024 .0037 .0038",
    ),
    "2b": _design(
        _mixed(0.5, 0.3, 0.2, 0.6),
        ".5261 .2907 .2019 .6127 .4216 .2975 .2075 .8947",
        ".0859 .0501 .0492 .0757 .0425 .0113 .0137 .0227",
        ".0711 .0491 .0481 .0682 .0100 .0026 .0038 .0063",
    ),
    "3a": _design(
        _skellam((0.7, 0.3), (0.1, 0.3), (0.2, 0.1), (0.4, 0.2)),
        ".4020 -.1954 .0958 .1978 .9904 .3969 .2945 .5980",
        ".0646 .0394 .0365 .0449 .0417 .0116 .0153 .0117",
        ".0658 .0408 .0399 .0457 .0079 .0036 .0041 .0038",
    ),
    "3b": _design(
        _skellam((0.3, 0.3), (0.5, 0.1), (0.4, 0.1), (0.5, 0.2)),
        "-.0537 .3917 .2803 .2767 .5809 .5900 .4939 .6780",
        ".1403 .0611 .0709 .0675 .0687 .0183 .0143 .0297",
        ".0681 .0450 .0466 .0516 .0104 .0055 .0033 .0050",
    ),
    "4a": _design(
        _poisson(1, 0.4, 0.3, error=_ERROR),
        ".9855 .3981 .3039 1.0042",
        ".1521 .0659 .0620 .1222",
        ".1553 .0683 .0638 .0287",
    ),
    "4b": _design(
        _poisson(1, 0.5, 0.5, error=_ERROR),
        "1.0168 .5008 .5031 1.0064",
        ".1609 .0692 .0814 .1207",
        ".1669 .0738 .0768 .0273",
    ),
    "4c": _design(
        _poisson(1, 0.5, 0.6, error=_ERROR),
        "1.0075 .5013 .6069 1.0472",
        ".1579 .0820 .0817 .1458",
        ".1684 .0727 .0826 .0304",
    ),
}
