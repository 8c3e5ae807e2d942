"""Format 2's effects of regressors and holidays: plain linear terms, with holidays found by country."""

from difflib import get_close_matches

import numpy as np

from sk_rminar._archive.kind import KIND, Fields, node
from sk_rminar._spec.effects.holiday_lists import read_holidays

_YEARS = range(1900, 2101)
_VALUES_PER_COEF = 2  # with so few an estimate was halved
_MULTIPLIER_VARIANCE = 0.25**2  # of a new series' effects over the pool's


def _items(saved: "Fields | list") -> list:
    return saved["items"] if isinstance(saved, dict) else list(saved)


def holidays(old: Fields) -> Fields:
    """A country's dates are looked up now. The package may since have reworded their names."""
    named = _items(old["named"])
    if old["country"]:
        days, names, *_ = read_holidays(old["country"], _YEARS)
        today = sorted(set(names))
        named = [next(iter(get_close_matches(name, today, 1)), name) for name in named]
    else:
        dates, names = (
            np.array([_items(pair) for pair in _items(old["dated"])], str).reshape(-1, 2).T
        )
        days = dates.astype("datetime64[D]").astype(np.int64)
    labels = tuple(named.index(name) if name in named else -1 for name in names)
    kept = {name: old[name] for name in ("named", "daily", "hourly")}
    return node(old[KIND], days=tuple(days.tolist()), labels=labels, **kept)


def _model(
    signed: bool, columns: list[int], calendar: list[Fields], coef: np.ndarray, **more: object
) -> Fields:
    n = len(coef)
    basis = node(
        "InputBasis",
        sources=node("tuple", items=[node("InputSource", column=column) for column in columns]),
        calendar=node("tuple", items=calendar),
        terms=node("tuple", items=[node("InputTerm", source=k) for k in range(n)]),
    )
    return node(
        "InputModel",
        **{"regressors": ()} | more,
        basis=basis,
        signed=signed,
        coef=coef,
        covariance=np.zeros((n, n)),
        directions=coef[None],
        between_series=np.array([_MULTIPLIER_VARIANCE]),
        between_times=np.zeros(2 * (len(columns) + len(calendar))),
        season=np.array([1.0 - signed]),
        skips_blanks=True,
    )


def scaling(old: Fields) -> Fields:
    new = node(
        "Scaling",
        inputs=None,
        **{name: old[name] for name in ("signed", "exposure", "usual", "unit")},
    )
    n, n_columns = old["centre"].shape
    if old["coef"].shape[1]:
        columns = [j for j in range(n_columns + 1) if j != old["exposure"]][:n_columns]
        new["inputs"] = node(
            "InputFit",
            model=_model(
                old["signed"], columns, _items(old["holidays"]), np.zeros(old["coef"].shape[1])
            ),
            centre=old["centre"],
            profile=np.zeros((n, 1)),
            coef=old["coef"],
            variance=np.zeros((n, 1)),
            size=np.ones(n),
        )
    return new


def shared_effects(pool: Fields | None) -> Fields | None:
    """From the pooled RMINAR that estimated them. Its exposure had been taken out of the regressors."""
    if pool is None:
        return None
    spec = pool["spec"]
    regressors = tuple(_items(spec["regressors"]["labels"]))
    calendar = [effect for effect in _items(spec["effects"]) if effect[KIND] == "effect.holidays"]
    names = pool["stamp"]["mean"]
    first = names.index(regressors[0] if regressors else "holiday")
    coef = np.array(
        [
            c
            for name, c in zip(names[first:], pool["theta"][first:], strict=True)
            if not name.startswith(("season", "weekend"))
        ]
    )
    n_values = int((pool["totals"] or {}).get("rows", 0))
    coef *= n_values / max(
        n_values + _VALUES_PER_COEF * int(np.count_nonzero(coef[: len(regressors)])), 1
    )
    return _model(
        bool(pool["signed"]),
        list(range(len(regressors))),
        calendar,
        coef,
        regressors=regressors,
        n_values=n_values,
    )
