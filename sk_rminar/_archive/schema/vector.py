"""The records of the vector model."""

import numpy as np
from scipy import sparse

from sk_rminar._archive.kind import require
from sk_rminar._archive.record import check_range, record
from sk_rminar._archive.schema.fit import check_member, member_record, require_regressors
from sk_rminar._archive.schema.recursive import check_lags
from sk_rminar._common import MAX_TERMS
from sk_rminar._fit.part import Part
from sk_rminar._models.vector.blocks import ParameterRoles
from sk_rminar._models.vector.fitted import VectorFit
from sk_rminar._models.vector.grid import Centres
from sk_rminar._models.vector.learner import VectorMember
from sk_rminar._models.vector.links import NORMALISATIONS, Links
from sk_rminar._models.vector.spec import VARIANCES, VectorSpec
from sk_rminar._spec.effects import CalendarEffect
from sk_rminar._spec.effects.regressors import Regressors


def _check_links(links: Links) -> None:
    require(links.reads.size, "reads is empty")
    check_range("reads", links.reads, 0, links.n_sources - 1)
    check_range("the number of slots", links.n_slots, 1, MAX_TERMS + 1)
    require(links.normalise in NORMALISATIONS, "there is no such normalisation")
    require(links.network is not None or not links.decays, "a decay has no network")
    if links.network is not None:
        require(links.network.shape == (len(links),) * 2, "the network has a wrong shape")
        check_range("a weight", links.network.data, 0, np.finfo(float).max)


def _check_spec(spec: VectorSpec) -> None:
    check_lags(spec.lags, spec.feedback)
    require(spec.variance_name in VARIANCES, f"there is no variance {spec.variance_name!r}")


def _sizes(fit: VectorFit) -> dict[str, int]:
    return {
        "series": len(fit.spec.links),
        "mean": fit.spec.n_mean,
        "variance": len(fit.spec.variance.parts),
    }


def _check_fit(fit: VectorFit) -> None:
    shapes = [
        (fit.centres.regressors.shape, (len(fit), len(fit.spec.regressors.labels))),
        (fit.centres.calendar.shape, (len(fit.spec.centred),)),
        (fit.mean_roles.active.shape, fit.theta.shape),
        (fit.variance_roles.active.shape, fit.lam.shape),
    ]
    fit_together = all(found == wanted for found, wanted in shapes)
    require(fit_together, "a centre or a role has a wrong shape")


@check_member.register
def _check_member(member: VectorMember, part: Part) -> None:
    for fit in (member.fit, member.fit if member.robust is None else member.robust):
        require(len(fit) == len(part.late), "a vector model does not have all the series")
        require_regressors(len(fit.spec.regressors.labels), part)


record(
    "VectorLinks",
    Links,
    {
        "reads": "int64[series, slot]",
        "used": "bool[series, slot]",
        "network": sparse.csr_array | None,
    }
    | {"normalise": str | None, "decays": bool},
    check=_check_links,
)
record(
    "VectorSpec",
    VectorSpec,
    {
        "links": Links,
        **dict.fromkeys(["lags", "feedback"], tuple[int, ...]),
        "variance_name": str,
        **dict.fromkeys(["non_negative", "scales_mean"], bool),
        "regressors": Regressors,
        "effects": tuple[CalendarEffect, ...],
        "size": "float64[series]",
    },
    sizes=lambda spec: {"series": len(spec.links)},
    check=_check_spec,
)
record(
    "VectorCentres",
    Centres,
    {
        "regressors": "float64[series, regressor]",
        "calendar": "float64[calendar]",
        "exposure": float,
        "trend_end": int | None,
    },
)
record(
    "VectorSharing",
    ParameterRoles,
    {
        "active": "bool[series, parameter]",
        **dict.fromkeys(["shared", "centred"], "bool[parameter]"),
        "precision": "float64[series, parameter]",
        "common_precision": "float64[parameter]",
    },
)
record(
    "VectorFit",
    VectorFit,
    {
        "spec": VectorSpec,
        "centres": Centres,
        **dict.fromkeys(["mean_roles", "variance_roles"], ParameterRoles),
        "theta": "float64[series, mean]",
        "lam": "float64[series, variance]",
        "loadings": "float64[series, factor]",
        **dict.fromkeys(["start", "floor", "widening", "intercept_weight"], "float64[series]"),
        **dict.fromkeys(["intercept_rows", "n_known"], "int64[series]"),
        "is_integer": "bool[series]",
        "status": "int8[series]",
        "n_iter": int,
        **dict.fromkeys(["ml", "simulates", "common_growth"], bool),
    },
    sizes=_sizes,
    check=_check_fit,
)
member_record("VectorMember", VectorMember, fit=VectorFit, robust=VectorFit | None)
