"""The direct model as data: everything that its forecasts depend on, apart from the history."""

import json
from dataclasses import asdict, dataclass
from functools import cache, cached_property
from importlib.resources import files
from typing import Any, Self

import numpy as np

from sk_rminar._common import Array
from sk_rminar._forecast.copula import Copula
from sk_rminar._kernels import direct
from sk_rminar._models.inputs.model import InputModel

PRIOR_FILE = files(__package__).joinpath("prior.json")
CONSTANT = "constant"  # the feature whose weights are the intercepts
ZERO_ODDS = "zero/log_odds"
_NEVER = -1e3  # the log odds of a mass at zero, in a model that has none


@dataclass(frozen=True)
class FilterSettings:
    """The tuning of the filters. A model keeps those that it was trained with."""

    half_lives: tuple[float, ...] = (0.25, 1.5, 5, 16, 64, 500)  # of the levels, in steps
    trend_damping: tuple[float, ...] = (0.7, 0.98, 0.99, 0.998)  # surge, growth, drift and line
    trend_floor: float = 0.25  # a falling trend stops at this share of where it began
    index_discount: float = 0.5 ** (1 / 10)  # a seasonal index forgets in ten cycles,
    recent_index_discount: float = 0.5 ** (1 / 1.5)  # or in one or two
    index_information: float = 10.0  # a value tells as much of its phase as its mean, up to this
    index_shrinkage: float = 3.0  # the information that the panel's index is worth to a series',
    recent_index_shrinkage: float = 1.0  # and that to the recent one
    index_floor: float = 0.01  # a phase that was always zero is not certain to be
    spike_limit: float = 2.5  # a spike is so many usual errors, or times an index's usual value
    quiet_index: float = 0.05  # at so small an index (night) a value says little of the level
    panel_prior_counts: float = 5.0  # what the panel's mean is worth to a series
    index_forgetting: float = 0.5  # the information in a value that halves an index's forgetting
    # Usual errors that one day can add to a week's index. With 0 any, and longer indices keep their noise.
    index_limit: float = 2.0
    outlier_limit: float = 2.0  # times the largest recent error; 0 rejects nothing
    # A series' weight in the aggregate is (1 + size / information) to minus the power.
    panel_information: float = 30.0
    panel_power: float = 1.0  # so large series all have the same say
    signed_panel_power: float = 2.0  # the inverse of a variance
    least_tail_room: float = 0.1  # the variance that the wide law may add to a calm series' own
    skips_leading_zeros: bool = True


@dataclass(frozen=True, eq=False)
class DirectModel:
    """Names refer to the kernel's tables ``EXPERTS``, ``FEATURES`` and ``OUTPUTS``, which only grow."""

    filters: FilterSettings
    experts: tuple[str, ...]
    features: tuple[str, ...]
    centre: Array  # by feature
    scale: Array
    outputs: tuple[str, ...]
    hidden: Array  # by feature and hidden unit; fine-tuning leaves it as it is
    weights: Array  # by input and output; the inputs are the features, and then the hidden units
    calibration: Array  # by output, added in forecasts: new errors exceed the fitted ones
    copula: Copula
    n_values: int = 0  # that it has been fine-tuned on
    effects: InputModel | None = None  # of regressors and holidays, after pretraining

    @cached_property
    def uses_expert(self) -> list[bool]:
        return [name in self.experts for name in direct.EXPERTS]

    @cached_property
    def columns(self) -> list[int]:
        """The place of each of its outputs among the kernel's."""
        return [direct.OUTPUTS.index(name) for name in self.outputs]

    def kernel_weights(self, calibrated: bool = False) -> Array:
        """A new array, with a column for each of the kernel's outputs."""
        weights = np.zeros((len(self.weights), len(direct.OUTPUTS)), dtype=np.float32)
        weights[self.features.index(CONSTANT), direct.OUTPUTS.index(ZERO_ODDS)] = _NEVER
        weights[:, self.columns] = self.weights
        weights[self.features.index(CONSTANT), self.columns] += calibrated * self.calibration
        return weights

    def gate(self, weights: Array | None = None) -> Any:
        """The kernel's gate, which reads these ``kernel_weights``, or else the calibrated ones."""
        weights = self.kernel_weights(calibrated=True) if weights is None else weights
        return direct.Gate(
            self.features, self.centre, self.scale, self.hidden, weights, self.uses_expert
        )

    def to_json(self, **notes: Any) -> str:
        """With a line for each feature, so that changes can be read in a diff."""
        rows = zip(self.features, self.centre, self.scale, self.hidden, self.weights, strict=False)
        entries = notes | {
            "filters": asdict(self.filters),
            "experts": self.experts,
            "calibration": dict(zip(self.outputs, _shortest(self.calibration), strict=True)),
        }
        for name, centre, scale, hidden, weights in rows:
            entries[f"feature:{name}"] = [centre, scale, _shortest(hidden), _shortest(weights)]
        for k, weights in enumerate(self.weights[len(self.features) :]):
            entries[f"unit:{k}"] = _shortest(weights)
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @classmethod
    def from_json(cls, text: str) -> Self:
        entries = json.loads(text)
        rows = {
            k.removeprefix("feature:"): v for k, v in entries.items() if k.startswith("feature:")
        }
        centre, scale, hidden, weights = zip(*rows.values(), strict=True)
        weights += tuple(row for key, row in entries.items() if key.startswith("unit:"))
        settings = {k: tuple(v) if type(v) is list else v for k, v in entries["filters"].items()}
        return cls(
            filters=FilterSettings(**settings),  # type: ignore[arg-type]
            experts=tuple(entries["experts"]),
            features=tuple(rows),
            centre=np.array(centre, dtype=float),
            scale=np.array(scale, dtype=float),
            outputs=tuple(entries["calibration"]),
            hidden=np.array(hidden, dtype=np.float32),
            weights=np.array(weights, dtype=np.float32),
            calibration=np.array([*entries["calibration"].values()], dtype=np.float32),
            copula=Copula.prior(),
        )


def _shortest(values: Array) -> list[float]:
    """Four decimals are well within the noise of training."""
    return values.astype(float).round(4).tolist()


@cache
def prior() -> DirectModel:
    """The model that fits start from. ``python -m tools.train_prior`` trains it on simulations."""
    return DirectModel.from_json(PRIOR_FILE.read_text("utf-8"))
