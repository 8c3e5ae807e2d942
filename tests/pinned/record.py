"""Write ``answers.json``: ``python -m tests.pinned.record [NAME...]``.

With names, only those cases are rewritten. Record a case again only when its numbers are meant
to change, and say why in the commit.
"""

import json
import math
import sys
from pathlib import Path

from tests.pinned.cases import CASES, answers

PATH = Path(__file__).with_name("answers.json")


def compact(value):
    """Twelve significant digits, and null for NaN."""
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return None
    value = float(f"{value:.12g}")
    return int(value) if value.is_integer() else value


def write(path, records):
    """A line for each list, so that a diff shows which answers changed."""
    blocks = []
    for name, record in records.items():
        lines = [
            f'  "{key}":{json.dumps(values, separators=(",", ":"), allow_nan=False)}'
            for key, values in record.items()
        ]
        blocks.append(f'"{name}":{{\n' + ",\n".join(lines) + "\n}")
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def main(names):
    if unknown := [name for name in names if name not in CASES]:
        sys.exit(f"No such case: {', '.join(unknown)}. The cases are {', '.join(CASES)}.")
    records = json.loads(PATH.read_text()) if names else {}
    for name in names or CASES:
        records[name] = {key: list(map(compact, found)) for key, found in answers(name).items()}
    write(PATH, {name: records[name] for name in CASES if name in records})


if __name__ == "__main__":
    main(sys.argv[1:])
