"""The models that the automatic search tries, stage by stage.

A candidate is a dict of a forecaster's parameters, with ``"model"`` naming any family but RMINAR.
Each stage varies one aspect of the best candidate so far.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sk_rminar._spec.effects.season import DEFAULT_HARMONICS

Candidate = dict[str, Any]
Stage = Callable[[Candidate], list[Candidate]]

_RELATIVES: dict[str, list[Candidate]] = {
    "inar": [
        {"p": p, **options}
        for p in (1, 2, 3)
        for options in (
            {"innovation": "poisson"},
            {"innovation": "negbin"},
            {"innovation": "negbin", "random_coef": True},
        )
    ],
    "ingarch": [
        {"p": p, "q": q, "family": family}
        for p, q in ((1, 0), (1, 1), (2, 0), (2, 1))
        for family in ("poisson", "negbin")
    ],
    "mthingarch": [{"p": p, "q": q} for p, q in ((1, 0), (1, 1), (2, 0))],
}
_PLAIN: Candidate = {"p": 0, "q": 0, "drifting": False, "errors": "additive", "variance": "free"}
_SMOOTHING: list[Candidate] = [{"p": 1, "q": 1, "drifting": drifting} for drifting in (False, True)]
_VARIANCES: list[Candidate] = [
    *(
        {"errors": "additive", "variance": name}
        for name in ("constant", "poisson", "geometric", "proportional", "free", "level", "mixed")
    ),
    *({"errors": "multiplicative", "variance": name} for name in ("poisson", "free")),
]


def _plain(period: float) -> float:
    return int(period) if float(period).is_integer() else period


def _order(p: Any) -> Candidate:
    return {"p": p, "q": 0, "drifting": False}


def _capped(caps: tuple[float, ...]) -> Stage:
    vary = _varied([{"max_coef": cap} for cap in caps])
    return lambda best: vary(best) if best.get("q") else []


def _varied(changes: list[Candidate]) -> Stage:
    def stage(best: Candidate) -> list[Candidate]:
        found = [] if "model" in best else [best | change for change in changes]
        return [c for c in found if not (c["drifting"] and c["errors"] == "multiplicative")]

    return stage


_DAYS_IN_A_WEEK = 7
_FEWEST_STEPS_IN_A_DAY = 12


@dataclass(frozen=True)
class Space:
    """``sp`` is the main period, and ``nested`` the lists of several periods that are also worth a try."""

    sp: float
    max_p: int
    families: tuple[str, ...]
    nested: tuple[list[float], ...] = ()
    trend: bool = False

    def with_periods(self, periods: Sequence[float], longest: int) -> "Space":
        """The first period is the main one. A week of hours, or finer, is known to hold its days."""
        main = periods[0] if periods else 1
        day = periods[0] / _DAYS_IN_A_WEEK if periods else 0
        seen = [period for period in periods[1:] if longest > period]
        lists = [sorted([main, *seen[: k + 1]]) for k in range(len(seen))]
        if day >= _FEWEST_STEPS_IN_A_DAY and float(day).is_integer() and day not in periods:
            lists = [[day, *own] for own in [[main], *lists]]
        return replace(
            self, sp=_plain(main), nested=tuple([_plain(p) for p in own] for own in lists)
        )

    @property
    def _seasons(self) -> list[Candidate]:
        return [{"sp": 1}, {"sp": self.sp}] if self.sp > 1 else [{"sp": 1}]

    @property
    def _nested(self) -> list[Candidate]:
        return [{"sp": periods, "harmonics": None} for periods in self.nested]

    def _trends(self, shape: Candidate) -> Stage:
        """On the leader, and on a drifting level, which is where a trend does best."""
        vary = _varied([{"trend": "damped"}, shape | {"errors": "additive", "trend": "damped"}])
        return lambda best: vary(best) if self.trend and self.max_p else []

    def _harmonics(self, counts: tuple[int, ...]) -> Stage:
        def stage(best: Candidate) -> list[Candidate]:
            if isinstance(best["sp"], list):
                return []
            most = int(best["sp"] // 2)
            others = {min(count, most) for count in counts} - {
                min(best.get("harmonics", DEFAULT_HARMONICS), most)
            }
            return _varied([{"harmonics": count} for count in sorted(others)])(best)

        return stage

    @property
    def fallback(self) -> Candidate:
        """For a series too short to compare models on."""
        return _PLAIN | {"sp": 1}

    @property
    def autoregression(self) -> Candidate:
        """Of the highest order, with the main season and the next."""
        season = {"sp": self.nested[0] if self.nested else self.sp}
        return without_paths(_PLAIN | _order(self.max_p) | season)

    def local(self) -> list[Stage]:
        orders = [_order(p) for p in range(self.max_p + 1)]
        dynamics = orders[:4] + (_SMOOTHING if self.max_p else [])
        opening = [
            _PLAIN | shape | {"variance": variance} | season
            for season in self._seasons
            for shape in (dynamics if season["sp"] > 1 else dynamics + orders[4:])
            for variance in ("free", "level")
            if "rminar" in self.families
        ]
        opening += [
            _PLAIN | {"p": p, "variance": "garch"} | season
            for season in self._seasons
            for p in (0, 1)
            if "rminar" in self.families and self.max_p
        ]
        opening += [
            {"model": family} | options | season
            for family in self.families
            for options in _RELATIVES.get(family, [])
            for season in self._seasons
            if options["p"] <= max(self.max_p, 1)
        ]
        if self.sp > self.max_p > 0 and float(self.sp).is_integer() and self.sp <= 1000:
            orders.append(_order([1, int(self.sp)]))
        return [
            lambda _: opening,
            _varied(self._nested),
            self._harmonics((1, 2, 3)),
            _varied(_VARIANCES),
            _varied(orders),
            self._trends(_SMOOTHING[1]),
            _capped((0.2, 0.1)),
        ]

    def pooled(self, signed: bool, poolings: tuple[str, ...]) -> list[Stage]:
        """Start from what suits most real panels: a slowly drifting level and a fine season."""
        smoothing = [shape | {"max_coef": 0.25} for shape in _SMOOTHING[::-1] if self.max_p]
        orders = [_order(p) | {"max_coef": None} for p in range(self.max_p + 1)]
        variance = "free" if signed else "level"
        start = _PLAIN | (smoothing + orders)[0] | {"variance": variance, "pooling": poolings[0]}
        fine: list[Candidate] = (
            [{"sp": self.sp, "harmonics": min(13, int(self.sp // 2))}] if self.sp > 1 else []
        )
        return [
            lambda _: [start | season for season in [*fine, {"sp": 1}]],
            _varied(self._nested),
            self._harmonics((3, 6)),
            # Feedback mimics any few lags, so it must displace them and not they it.
            _varied(orders + smoothing + [shape | {"max_coef": None} for shape in smoothing]),
            self._trends(_SMOOTHING[1]),
            _capped((0.1,)),
            _varied([{"variance": "constant" if signed else "free"}]),
            _varied([{"pooling": pooling} for pooling in poolings]),
        ]


def is_for_signed(candidate: Candidate) -> bool:
    """Whether the stages try it on signed series alone. On counts the variance follows the level."""
    return candidate.get("variance") == "garch"


def without_paths(candidate: Candidate) -> Candidate:
    """The same model with the law that needs no simulation, if its family has that."""
    return candidate if "model" in candidate else candidate | {"distribution": "marginal"}


def laws(leader: Candidate, several_steps: bool) -> list[Candidate]:
    """The leader under each law that differs on such windows, the default first."""
    if "model" in leader:
        return [leader]
    default = {name: value for name, value in leader.items() if name != "distribution"}
    return [
        default,
        *[without_paths(default)] * several_steps,
        default | {"distribution": "empirical"},
    ]
