"""What must hold of a saved vector model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sk_rminar._archive.arrays import check_array, check_range, check_saved_lags
from sk_rminar._archive.kind import require
from sk_rminar._common import MAX_TERMS
from sk_rminar._data.batch import Batch
from sk_rminar._models.vector.fitted import VectorFit
from sk_rminar._models.vector.learner import VectorMember
from sk_rminar._models.vector.links import NORMALISATIONS, Links
from sk_rminar._models.vector.spec import VARIANCES, VectorSpec
from sk_rminar._spec.effects import CalendarEffect


def _links(links: Links) -> None:
    require(links.reads.ndim == 2 and links.reads.size, "reads has a wrong shape")
    check_array("reads", links.reads, np.int64, *links.reads.shape)
    check_array("used", links.used, np.bool_, *links.reads.shape)
    check_range("reads", links.reads, 0, links.n_sources - 1)
    check_range("the number of slots", links.n_slots, 1, MAX_TERMS + 1)
    require(links.normalise in NORMALISATIONS, "there is no such normalisation")
    require(links.network is not None or not links.decays, "a decay has no network")
    if links.network is not None:
        require(links.network.shape == (len(links),) * 2, "the network has a wrong shape")
        check_range("a weight", links.network.data, 0, np.finfo(float).max)


def _spec(spec: VectorSpec) -> None:
    check_saved_lags(spec.lags)
    check_saved_lags(spec.feedback)
    require(spec.variance in VARIANCES, f"there is no variance {spec.variance!r}")
    require(all(isinstance(e, CalendarEffect) for e in spec.effects), "an effect has a wrong type")
    regressors = spec.regressors
    require(regressors.exposure in (None, *regressors.labels), "the exposure is not a regressor")
    check_array("size", spec.size, np.float64, len(spec.links))


def _fit(fit: VectorFit) -> None:
    spec = fit.spec
    n = len(fit.spec.links)
    check_array("theta", fit.theta, np.float64, n, spec.n_mean)
    check_array("lam", fit.lam, np.float64, n, len(spec.structure.parts))
    check_array("loadings", fit.loadings, np.float64, n, fit.loadings.shape[-1])
    check_array("a centre", fit.centres.regressors, np.float64, n, len(spec.regressors.labels))
    check_array("a centre", fit.centres.calendar, np.float64, len(spec.calendar_names))
    for dtype, names in {
        np.float64: ("start", "floor", "widening", "seen"),
        np.int64: ("evidence", "n_known"),
        np.bool_: ("is_integer",),
        np.int8: ("status",),
    }.items():
        for name in names:
            check_array(name, getattr(fit, name), dtype, n)
    for sharing, values in ((fit.of_mean, fit.theta), (fit.of_variance, fit.lam)):
        check_array("active", sharing.active, np.bool_, *values.shape)
        check_array("pull", sharing.pull, np.float64, *values.shape)
        check_array("common_pull", sharing.common_pull, np.float64, values.shape[1])
        for flags in (sharing.shared, sharing.centred):
            check_array("a role", flags, np.bool_, values.shape[1])


def check_history(member: Any, batch: Batch) -> None:
    """Whether a member, if it is a vector one, can belong to this history."""
    if isinstance(member, VectorMember):
        require(len(member.fit) == len(batch), "a vector model does not have all the series")
        same = len(member.fit.spec.regressors.labels) == len(batch.context.regressors)
        require(same, "the model and the data have different regressors")


CHECKS: dict[type, Callable[[Any], None]] = {Links: _links, VectorFit: _fit, VectorSpec: _spec}
