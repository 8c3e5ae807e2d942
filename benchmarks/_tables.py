"""The benchmarks' one printer. Standard output is Markdown, for ``tools/figures.py`` to put in a page."""

import re
import sys

import numpy as np
import pandas as pd

SIGNIFICANT = "significant"  # a format: three digits, and no exponent


def progress(text):
    """Print what is not for the page."""
    print(text, file=sys.stderr, flush=True)


def _cell(value, pattern):
    if isinstance(value, str):
        return value.replace("|", r"\|")
    if pd.isna(value):
        return ""
    if np.isinf(value):
        return "∞" if value > 0 else "−∞"
    if pattern == SIGNIFICANT:
        magnitude = int(np.log10(abs(value)) // 1) if value else 0
        value = round(value, 2 - magnitude)
        pattern = f"{{:,.{max(2 - magnitude, 0)}f}}"
    text = re.sub(r"^-(?=[0.]+%?$)", "", pattern.format(value))  # no negative zero
    return re.sub("^-", "−", text)


def formatted(table, formats="{:.2f}"):
    """Turn numbers into text. ``formats`` is one pattern, or a list with one for each column."""
    if isinstance(formats, str):
        formats = [formats] * table.shape[1]
    rows = [
        [_cell(value, pattern) for value, pattern in zip(row, formats, strict=True)]
        for row in table.itertuples(index=False)
    ]
    return pd.DataFrame(rows, table.index, table.columns)


def print_table(title, table, labels, formats="{:.2f}"):
    """Print a caption and a table. ``labels`` heads the index, and is a list if that has levels."""
    labels = [labels] if isinstance(labels, str) else labels
    rows = [[*labels, *map(str, table.columns)]]
    previous = [None] * len(labels)
    for key, *cells in formatted(table, formats).itertuples():
        key = [_cell(str(level), "") for level in (key if len(labels) > 1 else [key])]
        shown = ["" if key[: k + 1] == previous[: k + 1] else key[k] for k in range(len(key) - 1)]
        rows.append([*shown, key[-1], *cells])
        previous = key
    header, *body = [f"| {' | '.join(row)} |" for row in rows]
    print(f"**{title}**", "", header, "|---" * len(rows[0]) + "|", *body, "", sep="\n", flush=True)


def print_rows(title, rows, labels, formats="{:.2f}"):
    """The same for a dictionary of rows, each a dictionary by column."""
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows)))
    print_table(title, table, labels, formats)


def print_races(title, races):
    """``races`` has a tuple for each row: the work, our seconds, the peer, and its seconds."""
    table = pd.DataFrame(races, columns=["Work", "Seconds", "Against", "Its seconds"])
    table["Times as fast"] = table["Its seconds"] / table["Seconds"]
    print_table(title, table.set_index("Work"), "Work", SIGNIFICANT)


def geometric_mean(values):
    return np.exp(np.log(values).mean())


def summarise_ratios(ratios):
    """Sum up each column of ratios by panel, as text. A panel is won if its ratio is below 1."""
    averages = {"Geometric mean": geometric_mean(ratios), "Median": ratios.median()}
    table = formatted(pd.DataFrame(averages), "{:.3f}")
    table["Panels won"] = [f"{(own < 1).sum()} of {own.count()}" for _, own in ratios.items()]
    return table


def with_summary(ratios):
    """The ratios by panel, and below them their summary."""
    return pd.concat([formatted(ratios), summarise_ratios(ratios).T])
