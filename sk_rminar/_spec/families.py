"""Each family checks a forecaster's parameters, and builds the model that they stand for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import check_lags, check_number, check_option, check_whole
from sk_rminar._data.batch import Batch, Context
from sk_rminar._data.regressors import distinct_names
from sk_rminar._spec.dynamics import OPERATORS, Dynamics
from sk_rminar._spec.effects import calendar_effects
from sk_rminar._spec.effects.regressors import Regressors, external_columns
from sk_rminar._spec.observations import OBSERVATIONS, Observation, TwoMoment
from sk_rminar._spec.spec import Method, Spec
from sk_rminar._spec.support import SUPPORTS
from sk_rminar._spec.upper import exposure_of, read_upper
from sk_rminar._spec.variance import (
    COEF,
    COEF_SQUARED,
    FIXED,
    SQUARE_FEATURE,
    STRUCTURES,
    Basis,
    Structure,
    garch,
    with_multiplicative_error,
)

Options = Mapping[str, Any]

_MAX_CHANCE = 0.9999  # a thinning probability stays below 1, where it would have no variance


class Model(NamedTuple):
    spec: Spec
    method: Method


def _spec(
    o: Options, context: Context, dynamics: Dynamics, variance: Structure, inner: bool = False
) -> Spec:
    regressors = Regressors.from_options(o, context, inner)
    effects = calendar_effects(o, context)
    dynamics = replace(dynamics, damped_trend=_has_damped_trend(o))
    check_option("zero_inflated", o.get("zero_inflated", False), (False, True))
    law = (_observation(o), o.get("support", "auto"), read_upper(o.get("upper")))
    spec = Spec(dynamics, variance, regressors, tuple(effects), *law, bool(o.get("zero_inflated")))
    return spec if spec.is_plain_law else _with_count_law(spec)


def _with_count_law(spec: Spec) -> Spec:
    """Check the options that stand beside a bound or extra zeros."""
    asked = "zero_inflated=True" if spec.zero_inflated else "upper"
    if spec.support in ("integers", "real"):
        raise ValueError(
            f"{asked} is for counts, but support={spec.support!r}. Use support='auto'."
        )
    if spec.zero_inflated and spec.observation.is_fitted:
        raise ValueError(
            "zero_inflated=True gives the law a shape, so it cannot also take that of the residuals. "
            "Use distribution='moment'."
        )
    if spec.observation.sampler != "structural":
        return spec
    if spec.dynamics.operator == "product":
        raise ValueError(f"No law of the coefficients gives {asked}. Use distribution='moment'.")
    return replace(spec, observation=TwoMoment())  # the structural law is only INAR's default


def _has_damped_trend(o: Options) -> bool:
    check_option("trend", o.get("trend"), (None, "damped", "linear"))
    return o.get("trend") == "damped"


def _observation(o: Options) -> Observation:
    name = o.get("distribution", "moment")
    check_option("distribution", name, OBSERVATIONS)
    return OBSERVATIONS[name]()


def _method(o: Options, names: tuple[str, ...] = ("4swls", "2sls")) -> Method:
    check_option("method", o.get("method", "4swls"), names)
    max_iter = check_whole("max_iter", o["max_iter"], 1, 1_000_000)
    uncertainty = o.get("parameter_uncertainty", False)
    check_option("parameter_uncertainty", uncertainty, ("auto", True, False))
    tol = check_number("tol", o["tol"])
    return Method(o.get("method", "4swls"), max_iter, tol, parameter_uncertainty=uncertainty)


def _orders(o: Options, fix: str = "With p=0, use q=0.") -> tuple[tuple[int, ...], tuple[int, ...]]:
    lags = check_lags("p", o["p"])
    feedback = check_lags("q", o["q"])
    if not lags and (feedback or o.get("drifting")):
        raise ValueError(f"A level that sees no observations cannot move. {fix}")
    return lags, feedback


def _random_coefficients(
    o: Options, terms: tuple[str, ...], structures: Mapping[str, Callable[[Basis], Structure]]
) -> Structure:
    check_option("errors", o["errors"], ("additive", "multiplicative"))
    check_option("variance", o["variance"], structures)
    check_option("support", o["support"], SUPPORTS)
    basis = Basis(terms)
    structure = structures[o["variance"]](basis)
    if o["errors"] == "additive":
        return structure
    if structure.table[:, SQUARE_FEATURE].any():
        raise ValueError(
            f"variance={o['variance']!r} already has the term that errors='multiplicative' adds. "
            "Use errors='additive'."
        )
    return with_multiplicative_error(structure, basis)


def _rminar_dynamics(o: Options) -> Dynamics:
    check_option("drifting", o["drifting"], (False, True))
    lags, feedback = _orders(o, "With q or drifting, use p of at least 1.")
    cap = np.inf if o["max_coef"] is None else check_number("max_coef", o["max_coef"], low=0.002)
    multiplicative = o["errors"] == "multiplicative"
    drifting = bool(o["drifting"])
    if drifting and multiplicative:
        raise ValueError(
            "errors='multiplicative' adds 1 at every step, so it cannot drift. Use errors='additive'."
        )
    if drifting and not feedback and len(lags) * cap < 1:
        raise ValueError(
            "Under this max_coef the coefficients cannot sum to 1. Add feedback with q=1."
        )
    if o["variance"] == "garch" and not lags:  # the variance still needs the last value
        return Dynamics((1,), multiplicative=multiplicative, max_coef=0.0)
    return Dynamics(lags, feedback, multiplicative=multiplicative, drifting=drifting, max_coef=cap)


def _check_garch(o: Options) -> None:
    needed = {"errors": "additive", "pooling": "local", "upper": None, "zero_inflated": False}
    for name, value in needed.items():
        if o.get(name, value) != value:
            raise ValueError(
                f"variance='garch' does not work with {name}={o[name]!r}. "
                f"Use {name}={value!r}, or variance='free' with more lags."
            )


def rminar(o: Options, context: Context) -> Model:
    dynamics = _rminar_dynamics(o)
    variance = _random_coefficients(o, dynamics.names, STRUCTURES | {"garch": garch})
    spec = _spec(o, context, dynamics, variance)
    check_option("pooling", o["pooling"], ("local", "global", "partial"))
    if variance.garch:
        _check_garch(o)
    method = replace(_method(o), pooling=o["pooling"])
    if method.pooled and method.name == "2sls":
        raise ValueError(
            "Unweighted stages would let the largest series decide a pooled fit. Use method='4swls'."
        )
    if spec.observation.sampler == "structural" and spec.dynamics.damped_trend:
        raise ValueError(
            "No law of the coefficients gives trend='damped'. Use distribution='moment'."
        )
    if spec.observation.sampler == "structural" and not spec.squares_only:
        raise ValueError(
            f"No law of the coefficients gives variance={o['variance']!r}. "
            "Use distribution='moment', or another variance."
        )
    return Model(spec, method)


def regression(o: Options, context: Context) -> Model:
    """RMINAR with the regressors in place of the lags."""
    variance = _random_coefficients(o, ("intercept", *context.regressors), STRUCTURES)
    dynamics = Dynamics(multiplicative=o["errors"] == "multiplicative")
    spec = _spec(o, context, dynamics, variance, inner=True)
    return Model(spec, replace(_method(o), underdetermined=True))


def inar(o: Options, context: Context) -> Model:
    check_option("thinning", o["thinning"], OPERATORS[1:])
    check_option("random_coef", o["random_coef"], (False, True))
    check_option("innovation", o["innovation"], ("poisson", "negbin"))
    cap = _MAX_CHANCE if o["thinning"] == "binomial" else np.inf
    dynamics = Dynamics(check_lags("p", o["p"]), operator=o["thinning"], max_coef=cap)
    # One unit leaves a count of variance α + sign·α².
    basis = Basis(dynamics.names)
    sign = {"binomial": -1, "poisson": 0, "negbin": 1}[o["thinning"]]
    parts = {"dispersion": basis.squares(COEF_SQUARED, [0])} if o["innovation"] == "negbin" else {}
    for k in basis.slopes if o["random_coef"] else ():
        parts[f"{basis.terms[k]}_var"] = basis.squares(FIXED, [k]) + basis.sizes(sign * FIXED, [k])
    tied = basis.squares(COEF, [0]) + basis.sizes(COEF + sign * COEF_SQUARED, basis.slopes)
    # The trend adds to the arrivals, so their variance is what the survivors leave of the mean.
    if _has_damped_trend(o):
        tied = basis.mean() + basis.sizes(sign * COEF_SQUARED, basis.slopes)
        parts |= {"dispersion": basis.mean_squared()} if "dispersion" in parts else {}
    spec = _spec(o, context, dynamics, Structure(tied, parts, non_negative=True))
    method = _method(o, ("4swls", "2sls", "ml"))
    if method.name == "ml" and (o["random_coef"] or not spec.is_autoregression):
        raise ValueError(
            "method='ml' takes no random_coef, season or regressors, nor any other effect. Use method='4swls'."
        )
    if method.name == "ml" and not spec.is_plain_law:
        raise ValueError("method='ml' takes no upper or zero_inflated. Use method='4swls'.")
    return Model(spec, method)


def ingarch(o: Options, context: Context) -> Model:
    check_option("family", o["family"], ("poisson", "negbin"))
    check_option("link", o["link"], ("auto", "identity", "log"))
    if o["link"] == "log" and _has_damped_trend(o):
        raise ValueError(
            "Under link='log' a damped trend would turn steady growth into exponential. "
            "Use link='identity', or trend='linear'."
        )
    is_log = o["link"] == "log"
    dynamics = Dynamics(*_orders(o), log_link=is_log, marginal_start=not _has_damped_trend(o))
    regressors = Regressors.from_options(o, context)
    # Only a term of the recursion can be external to its feedback.
    inner = o["link"] != "auto" or o["external"] is True or bool(regressors.external)
    basis = Basis([*dynamics.names, *regressors.names * inner])
    parts = {"dispersion": basis.mean_squared()} if o["family"] == "negbin" else {}
    variance = Structure(basis.mean(), parts, weighting="pearson", non_negative=True)
    check_option("method", o["method"], ("qml", "ml"))
    method = _method({**o, "method": "ml" if o["method"] == "ml" else "4swls"}, ("4swls", "ml"))
    return Model(_spec(o, context, dynamics, variance, inner), method)


def mthingarch(o: Options, context: Context) -> Model:
    check_option("distribution", o["distribution"], [k for k in OBSERVATIONS if k != "structural"])
    trials = np.inf if o["m"] is None else check_whole("m", o["m"], 1, 2**53)
    dynamics = Dynamics(
        *_orders(o), "binomial", multiplicative=True, max_intercept=trials, max_coef=_MAX_CHANCE
    )
    basis = Basis(dynamics.names)
    thinned = basis.squares(COEF - COEF_SQUARED / trials, [0])
    thinned += basis.sizes(COEF - COEF_SQUARED, basis.slopes)
    variance = with_multiplicative_error(Structure(thinned, carry=True), basis)
    return Model(_spec(o, context, dynamics, variance), _method(o))


def signed_data_fix(o: Options) -> str:
    """Why these RMINAR options cannot take negative values, and what can."""
    if o["errors"] == "multiplicative":
        return "errors='multiplicative' is for non-negative data. Use errors='additive' for signed data."
    return (
        f"variance={o['variance']!r} ties variances to means, which needs non-negative data. "
        "Use variance='free' for signed data."
    )


FAMILIES: dict[str, Callable[[Options, Context], Model]] = {
    family.__name__: family for family in (rminar, inar, ingarch, mthingarch)
}


@dataclass(frozen=True, eq=False)
class Recipe:
    """A family with all its options: a model that waits for the data's regressors and calendar."""

    family: str
    options: Options

    def build(self, context: Context) -> Model:
        return FAMILIES[self.family](self.options, context)

    def build_for(self, batch: Batch) -> Model:
        """As ``build``, with what the values tell of the calendar's effects."""
        spec, method = self.build(batch.context)
        return Model(replace(spec, effects=tuple(e.adapted(batch) for e in spec.effects)), method)

    def check(self) -> None:
        """Refuse options that no data could mend."""
        given = exposure_of(self.options.get("exposure"), self.options.get("upper"))
        external = external_columns(self.options.get("external", False))
        named = [given] * (given is not None) + external
        automatic = isinstance(self.options.get("sp"), str) and self.options["sp"] == "auto"
        recipe = self.varied({"harmonics": None}) if automatic else self
        recipe.build(Context(distinct_names(named)))

    def varied(self, changes: Options) -> "Recipe":
        return Recipe(self.family, {**self.options, **changes})
