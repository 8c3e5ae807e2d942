"""The seasonal options of a forecaster, as fields of its model."""

from typing import Any

from sk_rminar._common import MAX_TERMS, check_number, check_whole

DEFAULT_HARMONICS = 6


def season_options(sp: Any, harmonics: Any = None) -> dict[str, Any]:
    period = check_number("sp", 1 if sp is None else sp, low=1, high=1e9)
    if 1 < period < 2:
        raise ValueError(f"sp={sp} is shorter than two steps. Use sp=1 for no season.")
    wanted = (
        DEFAULT_HARMONICS
        if harmonics is None
        else check_whole("harmonics", harmonics, 0, MAX_TERMS // 2)
    )
    return {"period": period, "harmonics": min(wanted, int(period // 2))}
