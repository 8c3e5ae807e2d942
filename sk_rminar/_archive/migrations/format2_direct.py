"""What the rows and columns of format 2's unnamed direct weights meant."""

import numpy as np

from sk_rminar._archive.kind import Fields, node
from sk_rminar._archive.migrations.format2_inputs import shared_effects

_INDICES = [
    "flat",
    "panel_index",
    "own_index",
    "recent_index",
    "long_index",
    "smooth_index",
    "third_index",
]
_PROFILES = [
    "last_cycle",
    "median_of_3",
    "median_of_7",
    "last_long_cycle",
    "long_median",
    "similar_days",
    "analogues",
]
_HALF_LIVES = ["last_value", "few_values", "short_run", "medium_run", "long_run", "all_values"]
_CORRECTIONS = ["fast_correction", "slow_correction"]
_ROBUST = ["robust_short", "robust_medium"]
_DERIVED = ["surge", "growth", "panel_move", "panel_prior", "before_zeros", "neighbours"]
_DERIVED_SHAPES = ["own_index"] * 3 + ["panel_index", "own_index", "flat"]
_TRAITS = ["one_step_record", "multi_step_record", "latest_record", "distance", "signed_distance"]
_MEMORIES = ["now", "lately", "always"]

EXPERTS = (
    *(f"{shape}/{level}" for shape in _INDICES for level in _HALF_LIVES),
    *(f"{shape}/{level}" for shape in _PROFILES for level in _CORRECTIONS),
    *(f"{shape}/{level}" for shape in ("flat", "long_index") for level in _ROBUST),
    *(f"{shape}/no_correction" for shape in _PROFILES),
    *(f"{shape}/{level}" for shape, level in zip(_DERIVED_SHAPES, _DERIVED, strict=True)),
)
OUTPUTS = (
    *(f"shape/{shape}" for shape in _INDICES + _PROFILES),
    *(
        f"level/{level}"
        for level in [*_HALF_LIVES, *_CORRECTIONS, *_ROBUST, "no_correction", *_DERIVED]
    ),
    *(f"trait/{trait}" for trait in _TRAITS),
    *(
        f"{c}/{o}"
        for o in ("log_weight", "shift", "log_spread")
        for c in ("narrow", "main", "wide", "slump")
    ),
)
_WATCHED = [EXPERTS[k] for k in (*range(6), *range(12, 17), 8, 20, 26, 32, *range(59, 73))]
_RECORDED = [EXPERTS[k] for k in (12, 17, 9, 60, 63, 68)]
# By feature, its centre and scale.
FEATURES = {
    "log_horizon": (1.95, 1.5),
    "inverse_horizon": (0, 0.5),
    "log_age": (4.5, 1.5),
    "log_cycles": (1.5, 1),
    "long_cycles": (0, 2),
    "log_period": (2.5, 1),
    "within_a_day": (0, 1),
    "log_panel_size": (2, 2),
    "signed_data": (0, 1),
    "log_scale": (0, 2),
    "log_mean": (0, 3),
    "relative_scale": (-1.2, 1),
    "dispersion_change[now]": (0, 0.5),
    "dispersion_change[lately]": (0, 1 / 3),
    "phase_dispersion": (0, 0.5),
    "heavy_tails": (0.7, 1),
    "error_growth": (0, 1 / 3),
    "last_error": (0, 1),
    "bias[now]": (0, 1),
    "bias[lately]": (0, 1 / 3),
    **{f"zero_share[{memory}]": (0, 0.5) for memory in _MEMORIES},
    "phase_zero_share": (0, 0.5),
    "zero_run_surprise": (0, 1),
    "panel_surge": (0, 1),
    **{f"distance[{expert}]": (0, 1 / 1.5) for expert in _WATCHED},
    "disagreement": (-1, 0.5),
    "season_gain": (0, 1),
    **{f"geometric_error[{memory}]": (-0.25, 0.5) for memory in _MEMORIES},
    **{f"spikiness[{memory}]": (0, 0.5) for memory in _MEMORIES[1:]},
    "sign_correlation": (0, 0.2),
    "mean_sign": (0, 0.25),
    **{f"{trait}[{expert}]": (0, 1 / 0.7) for trait in _TRAITS[:2] for expert in _RECORDED},
    "same_phase": (0, 1),
    "same_cycle": (0, 0.5),
    "log_own_index": (0, 1),
    "log_panel_index": (0, 1),
    "panel_growth": (0, 1 / 3),
    "panel_height": (0, 1),
    "has_neighbours": (0, 1),
    "neighbour_change[now]": (0, 1),
    "neighbour_ratio": (0, 2),
    "neighbour_change[lately]": (0, 1),
    "constant": (0, 1),
}
SETTINGS = {
    "half_lives": (0.25, 1.5, 5, 16, 64, 500),
    "trend_damping": (0.7, 0.98, 0.0, 0.0),
    "trend_floor": 0.25,
    "index_discount": 0.5 ** (1 / 10),
    "recent_index_discount": 0.5 ** (1 / 1.5),
    "index_information": 10.0,
    "index_shrinkage": 3.0,
    "recent_index_shrinkage": 1.0,
    "index_floor": 0.01,
    "spike_limit": 2.5,
    "quiet_index": 0.05,
    "panel_prior_counts": 5.0,
    "index_forgetting": 0.0,
    "index_limit": 0.0,
    "outlier_limit": 0.0,
    "panel_information": 10.0,
    "panel_power": 0.5,
    "signed_panel_power": 0.0,
    "least_tail_room": 0.2,
    "skips_leading_zeros": False,
}
_WIDENING = [0.05, 0.05, 0.3, 0.1]  # of the log spreads, which are the last outputs


def model(old: Fields) -> Fields:
    """Make a ``DirectModel`` of a bare matrix of weights, with the names and settings of format 2."""
    centre, scale = np.array(list(FEATURES.values())).T.copy()
    return node(
        "DirectModel",
        filters=node("FilterSettings", **SETTINGS),
        experts=EXPERTS,
        features=tuple(FEATURES),
        centre=centre,
        scale=scale,
        outputs=OUTPUTS,
        hidden=np.zeros((len(FEATURES), 0), dtype=np.float32),
        weights=old["matrix"],
        calibration=np.r_[np.zeros(len(OUTPUTS) - len(_WIDENING)), _WIDENING].astype(np.float32),
        copula=old["copula"],
        n_values=old["n_values"],
        effects=shared_effects(old["effects"]),
    )
