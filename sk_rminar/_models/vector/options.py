"""A vector forecaster's parameters, checked, and the model that they stand for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sk_rminar._common import MAX_TERMS, Array, check_lags, check_number, check_option, check_whole
from sk_rminar._data.batch import Context
from sk_rminar._data.ids import listed, spelling_advice
from sk_rminar._data.neighbours import read_neighbours, without_diagonal
from sk_rminar._models.vector.links import NORMALISATIONS, Links, holds_orders, neighbourhood_orders
from sk_rminar._models.vector.spec import MAX_DECAY, VARIANCES, VectorSpec, structure_of
from sk_rminar._spec.effects import calendar_effects
from sk_rminar._spec.effects.regressors import Regressors
from sk_rminar._spec.families import Options
from sk_rminar._spec.support import SUPPORTS
from sk_rminar._warnings import warn


def check_options(options: Options) -> None:
    """Refuse what no data could mend."""
    reads_past = bool(check_lags("p", options["p"]))
    if not reads_past and (check_lags("q", options["q"]) or options["neighbours"] is not None):
        raise ValueError(
            "With p=0 no series reads the past. With q or neighbours, use p=1 or more."
        )
    for name, allowed in {
        "variance": ("auto", *VARIANCES),
        "support": SUPPORTS,
        "method": ("auto", "4swls", "ml"),
        "distribution": ("moment", "marginal"),
        "pooling": ("auto", "local", "global", "partial"),
        "shared_intercept": (False, True),
        "normalise": NORMALISATIONS,
        "effects_on": ("intercept", "mean"),
        "trend": ("auto", None, "linear"),
        "parameter_uncertainty": ("auto", True, False),
    }.items():
        check_option(name, options[name], allowed)
    check_whole("max_iter", options["max_iter"], 1, 1_000_000)
    check_whole("max_order", options["max_order"], 1, 10_000)
    check_number("tol", options["tol"])
    for name, word, most in (("shrinkage", "auto", 1e12), ("decay", "fit", MAX_DECAY)):
        if isinstance(options[name], str | bool):
            if options[name] != word:
                raise ValueError(
                    f"{name}={options[name]!r} is not an option. Use {word!r}, or a number."
                )
        elif options[name] is not None:
            check_number(name, options[name], high=most)
    if options["method"] == "ml" and options["variance"] not in ("auto", "negbin"):
        raise ValueError(
            "method='ml' maximises a negative binomial likelihood. Use it with variance='negbin'."
        )
    if isinstance(options["exposure"], pd.DataFrame | np.ndarray | list):
        raise ValueError(
            f"exposure is a {type(options['exposure']).__name__}. For a fixed size of each series, pass "
            "a dict or a pandas Series by label, such as one column of a frame. For sizes that change, "
            "put them in X, and pass that column's name."
        )
    given = [name for name in ("decay", "normalise") if options[name] is not None]
    if options["neighbours"] is None and given:
        raise ValueError(f"{given[0]} acts on the weights of a network. Pass neighbours too.")
    if options["neighbours"] is not None and (options["mask"] is not None or options["shrinkage"]):
        raise ValueError(
            "mask and shrinkage are for full matrices, and neighbours gives the network form. "
            "Leave out one or the other; in a network, pooling does the shrinking."
        )


def _read_links(options: Options, labels: pd.Index) -> Links:
    """Read ``neighbours`` or ``mask``, with ``decay`` and ``normalise``, for the series of these labels."""
    if options["neighbours"] is None:
        mask = None if options["mask"] is None else read_neighbours(options["mask"], labels, "mask")
        widest = len(labels) if mask is None else np.diff(mask.indptr).max()
        if (n_terms := widest * len(check_lags("p", options["p"]))) > MAX_TERMS:
            raise ValueError(
                f"An equation would have {n_terms:,} coefficients, above the limit of {MAX_TERMS}. "
                "Pass neighbours for the network form, or a mask, or lower p."
            )
        return Links.full(len(labels), mask)
    network = without_diagonal(read_neighbours(options["neighbours"], labels))
    if options["decay"] is None:
        if holds_orders(network):
            warn(
                "neighbours looks like a matrix of neighbourhood orders, but is read as weights, so "
                "the furthest series count the most. Pass orders == 1, and decay='fit' to reach further."
            )
        return Links.of_network(network, options["normalise"], False)
    if len(np.unique(network.data)) > 1:
        raise ValueError(
            "With decay, neighbours says only which series are adjacent, but its weights differ. "
            "Pass neighbours > 0, or for a matrix of orders, orders == 1."
        )
    orders = neighbourhood_orders(network, options["max_order"])
    if not isinstance(options["decay"], str):
        orders.data **= -float(options["decay"])
        return Links.of_network(orders, options["normalise"], False)
    if orders.data.max(initial=0) < 2:
        raise ValueError(
            "decay='fit' needs series that are two or more links apart, within max_order, and "
            "there are none. Use decay=None."
        )
    return Links.of_network(orders, options["normalise"], True)


def by_label(given: Any, labels: pd.Index, name: str) -> Array:
    """The numbers of a dict or a pandas Series, in the order of the series."""
    given = pd.Series(given)
    if not given.index.is_unique:
        raise ValueError(f"{name} repeats a label. Give each series one number.")
    places = given.index.to_flat_index().get_indexer(labels.to_flat_index())
    if (places < 0).any():
        lacking = labels[places < 0]
        extra = given.index.delete(places[places >= 0])
        raise ValueError(
            f"{name} has no value for the series {listed(lacking)}"
            + f", but has one for {listed(extra)}" * bool(len(extra))
            + f". {spelling_advice(extra, lacking) or 'Label it as the series are.'}"
        )
    return given.to_numpy()[places]


def is_by_series(value: Any) -> bool:
    """Whether an option gives a value for each series by its label."""
    return isinstance(value, Mapping | pd.Series)


def _read_sizes(given: Any, labels: pd.Index) -> Array:
    """Read a fixed, positive exposure for each series."""
    sizes = pd.to_numeric(pd.Series(by_label(given, labels, "exposure")), errors="coerce")
    values = sizes.to_numpy(dtype=float, na_value=np.nan)
    if (wrong := ~(np.isfinite(values) & (values > 0))).any():
        raise ValueError(
            f"The exposure of {labels[wrong].tolist()[0]!r} is not a positive number. "
            "Correct it, or leave that series out."
        )
    return values


def build_spec(options: Options, context: Context, non_negative: bool) -> tuple[VectorSpec, Array]:
    """Build the model for the data of ``context``; ``non_negative`` says that all its series are.

    Also returns, by series, which of the mean's parameters its equation has.
    """
    labels = context.labels
    harmonics = np.full(len(labels), MAX_TERMS)
    if is_by_series(options["harmonics"]):
        wanted = by_label(options["harmonics"], labels, "harmonics").tolist()
        harmonics = np.array([check_whole("harmonics", n, 0, MAX_TERMS // 2) for n in wanted])
        options = {**options, "harmonics": int(harmonics.max())}
    fixed = is_by_series(options["exposure"])
    variance = "free" if options["variance"] == "auto" else options["variance"]  # until chosen
    non_negative = non_negative or structure_of(variance, ["intercept"]).non_negative
    spec = VectorSpec(
        links=_read_links(options, labels),
        lags=check_lags("p", options["p"]),
        feedback=check_lags("q", options["q"]),
        variance_name=variance,
        non_negative=non_negative,
        scales_mean=non_negative and options["effects_on"] == "mean",
        regressors=Regressors.from_options({} if fixed else options, context),
        effects=tuple(calendar_effects(options, context)),
        size=_read_sizes(options["exposure"], labels) if fixed else np.ones(len(labels)),
    )
    active = spec.by_parameter(lambda effect: getattr(effect, "orders", 0)) <= harmonics[:, None]
    active[:, spec.layout.lags] = np.tile(spec.links.used, len(spec.lags))
    return spec, active
