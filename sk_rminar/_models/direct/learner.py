"""The learner of the direct forecaster: fine-tune on a sample of the series, then filter each part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sk_rminar._common import Array
from sk_rminar._data.batch import Batch, Context, series_stats
from sk_rminar._data.panel import Panel
from sk_rminar._data.time.closed_times import check_season
from sk_rminar._fit.backend import Backend, Handle
from sk_rminar._fit.checks import check_regressors, check_upper
from sk_rminar._fit.ensemble import Ensemble, Upper
from sk_rminar._fit.learner import Learner
from sk_rminar._fit.status import Status
from sk_rminar._models.direct.aggregate import PanelAggregate
from sk_rminar._models.direct.effects import find_scaling, learn_effects
from sk_rminar._models.direct.filters import Filters
from sk_rminar._models.direct.hidden_periods import periods_for
from sk_rminar._models.direct.member import DirectMember
from sk_rminar._models.direct.model import DirectModel, prior
from sk_rminar._models.direct.predictive import DirectFit
from sk_rminar._models.direct.sampling import first_series, sample_keys, sample_of
from sk_rminar._models.direct.seasons import Seasons, find_periods
from sk_rminar._models.direct.training import fine_tune
from sk_rminar._models.inputs.model import InputModel
from sk_rminar._spec.effects.holidays import Holidays
from sk_rminar._spec.effects.regressors import Regressors

# The aggregate has the first series with so many points, or so many series: more would hardly steady it.
_POINTS = 400_000
_LEAST_SERIES = 200


class SharedFit(NamedTuple):
    """What the signed series of a panel share, or the others. If most are signed, all count as such."""

    signed: bool
    model: DirectModel
    seasons: Seasons
    effects: InputModel | None
    aggregate: PanelAggregate
    last_key: int  # the sample is the series with keys up to this


class _Sample(NamedTuple):
    """A sample of the signed series of one part, or of the others."""

    signed: bool
    n_series: int  # that it is drawn from
    batch: Batch


@dataclass(frozen=True, eq=False)
class DirectLearner(Learner):
    """Its state is a list of one or two ``SharedFit``. The parameters are the forecaster's."""

    sp: Any = "auto"
    holidays: Any = None
    exposure: Any = None
    upper: Upper = None
    n_jobs: int | None = None
    pretrained: DirectModel | None = None
    fine_tunes: bool = True
    cost = 50

    def check_options(self) -> None:
        find_periods(self.sp, Context().calendar)
        Holidays.from_options({"holidays": self.holidays}, Context())

    def _regressors(self, context: Context) -> Regressors:
        return Regressors.from_options({"exposure": self.exposure, "upper": self.upper}, context)

    def _exposure_column(self, context: Context) -> int | None:
        regressors = self._regressors(context)
        return None if regressors.exposure is None else regressors.exposure_column

    def check_data(self, panel: Panel) -> None:
        regressors = self._regressors(panel.context)
        check_upper(panel, self.upper)
        check_season(panel.calendar, self.sp)
        check_regressors(panel, regressors)

    def pools(self, n_series: int) -> bool:
        return True

    def learn(self, batches: Sequence[Handle], backend: Backend) -> Handle:
        return backend.reduce(self._learn_each_sign, backend.map(self._samples, batches))

    def _samples(self, batch: Batch) -> list[_Sample]:
        signed = series_stats(batch, self.n_jobs).signed
        rows = {sign: np.flatnonzero(signed == sign) for sign in np.unique(signed).tolist()}
        return [_Sample(sign, len(own), sample_of(batch.take(own))) for sign, own in rows.items()]

    def _learn_each_sign(self, parts: list[list[_Sample]]) -> list[SharedFit]:
        merged = _merge([sample for part in parts for sample in part])
        return [self._learn(batch, signed, self.pretrained or prior()) for signed, batch in merged]

    def pretrain(self, panel: Panel) -> DirectModel:
        """Fine-tune the model that later fits start from."""
        self.check_data(panel)
        model = self.pretrained or prior()
        for signed, batch in _merge(self._samples(panel.batch)):
            shared = self._learn(batch, signed, model)
            model = replace(shared.model, effects=shared.effects)
        return model

    def _learn(self, sample: Batch, signed: bool, start: DirectModel) -> SharedFit:
        """Learn the inputs' effects on the sample, take them out, and fine-tune ``start`` on the rest."""
        sample = first_series(sample, _POINTS, _LEAST_SERIES)
        exposure = self._exposure_column(sample.context)
        # A promotion that comes round every few weeks would pass for a period, and lose its effect.
        has_inputs = (
            len(sample.context.regressors) > (exposure is not None) or self.holidays is not None
        )
        calendar = sample.context.calendar
        seasons = Seasons(
            find_periods(self.sp, calendar) if has_inputs else periods_for(self.sp, sample)
        )
        keys = sample_keys(sample)
        effects = learn_effects(sample, seasons, signed, self.holidays, exposure, start.effects)
        scaling = find_scaling(sample, signed, exposure, effects, self.n_jobs)
        filters = Filters.of_sample(replace(start, effects=None), seasons, scaling, sample, keys)
        model = fine_tune(filters, sample, self.n_jobs) if self.fine_tunes else filters.model
        return SharedFit(signed, model, seasons, effects, filters.aggregate, int(keys.max()))

    def fit(self, state: list[SharedFit], batch: Batch) -> Ensemble:
        signed = series_stats(batch, self.n_jobs).signed | all(shared.signed for shared in state)
        members = [
            self._member(shared, rows, batch.take(rows))
            for shared in state
            if len(rows := np.flatnonzero(signed == shared.signed))
        ]
        return Ensemble(members, self.upper)

    def _member(self, shared: SharedFit, rows: Array, batch: Batch) -> DirectMember:
        exposure = self._exposure_column(batch.context)
        scaling = find_scaling(batch, shared.signed, exposure, shared.effects, self.n_jobs)
        keys = sample_keys(batch)
        keys[keys > shared.last_key] = -1
        filters = Filters(shared.model, shared.seasons, scaling, shared.aggregate, keys)
        n_known = scaling.informative_sums(batch, self.n_jobs)[1]
        status = np.where(n_known > 0, Status.OK, Status.EMPTY).astype(np.int8)
        is_integer = series_stats(batch, self.n_jobs).is_integer
        return DirectMember(rows, DirectFit(filters, status, is_integer, n_known))


def _merge(samples: list[_Sample]) -> list[tuple[bool, Batch]]:
    """One sample for each sign. A few returns in a table of sales must not make all series signed."""
    mostly_signed = sum(each.n_series * (1 if each.signed else -1) for each in samples) >= 0
    by_sign: dict[bool, list[Batch]] = {}
    for sample in samples:
        by_sign.setdefault(sample.signed or mostly_signed, []).append(sample.batch)
    return [(signed, sample_of(Batch.join(by_sign[signed]))) for signed in sorted(by_sign)]
