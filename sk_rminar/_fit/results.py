"""What inference returns to users: summaries, test results and estimates. Pickles name this module."""

from dataclasses import dataclass
from html import escape
from textwrap import wrap
from typing import NamedTuple

import pandas as pd

_TITLE_WIDTH = 100  # a longer title takes several lines


def _number(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.4g}" if abs(value) < 100 else f"{value:.6g}"


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A fit at a glance, which prints as text and shows as HTML in a notebook."""

    title: str
    table: pd.DataFrame
    facts: dict[str, object]
    notes: list[str]

    def __repr__(self) -> str:
        body = self.table.to_string(float_format=_number, na_rep="-").splitlines()
        width = max(map(len, self.facts))
        facts = [f"{name:<{width}}  {_number(value)}" for name, value in self.facts.items()]
        title = wrap(self.title, _TITLE_WIDTH, subsequent_indent="    ")
        rule = max(map(len, [*title, *body]))
        notes = [f"Note: {note}" for note in self.notes]
        return "\n".join([*title, "=" * rule, *body, "-" * rule, *facts, *notes])

    def _repr_html_(self) -> str:
        facts = pd.Series({name: _number(value) for name, value in self.facts.items()}).to_frame()
        return (
            f"<p><strong>{escape(self.title)}</strong></p>"
            + self.table.to_html(float_format=_number, na_rep="-")
            + facts.to_html(header=False)
            + "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        )


class HypothesisResult(NamedTuple):
    """The outcome of a test. A small ``pvalue`` speaks against ``null``."""

    statistic: float
    pvalue: float
    df: int
    null: str


class Estimate(NamedTuple):
    """An estimate and its standard error."""

    estimate: float
    stderr: float


def upper_facts(upper: float | str | None) -> dict[str, object]:
    """What a summary says of a bound on the counts."""
    if upper is None:
        return {}
    return {"Counts out of": upper if isinstance(upper, str) else f"{upper:.0f}"}
