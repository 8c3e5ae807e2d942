"""Runs the examples of the manual, and shows what they print and draw.

The ``python`` blocks of a page run in order, in one namespace and an empty folder. A ``text`` block
straight after one holds what it prints, and images straight after that are the figures it draws.

As a Sphinx extension this puts fresh output and figures into the built pages, and warns if the
output in the source is out of date. As a script it brings the source up to date:

    python tools/manual.py [PAGE ...]
"""

import io
import re
import sys
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stdout
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?"
    r"(?P<images>(?:\n!\[[^\]]*\]\([^)]*\)\n)*)",
    re.DOTALL | re.MULTILINE,
)
_IMAGE = re.compile(r"(?<=\]\()[^)]*(?=\)\n)")
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
# Processors round differently, which can move a last digit, or a simulated quantile a little.
_TOLERANCE = 0.02
# of printed tables, in characters, and of figures
_WIDTH = 100
_DPI = 100


class ExampleError(Exception):
    """An example raised, or did not draw the figures that its page shows."""


class Result(NamedTuple):
    printed: str
    figures: dict[str, bytes]  # by the link that shows each


def agrees(shown: str, printed: str) -> bool:
    """Whether two outputs have the same words, and the same numbers but for rounding."""
    old = _NUMBER.split(shown)
    new = _NUMBER.split(printed)
    if [part.split() for part in old[::2]] != [part.split() for part in new[::2]]:
        return False
    for a, b in zip(old[1::2], new[1::2], strict=True):
        decimals = max(len(a.partition(".")[2]), len(b.partition(".")[2]))
        last_digit = 10.0**-decimals if decimals and "e" not in a + b else 0.0
        if abs(float(a) - float(b)) > max(_TOLERANCE * abs(float(a)), 1.5 * last_digit):
            return False
    return True


def line_of(example: re.Match[str]) -> int:
    return example.string.count("\n", 0, example.start()) + 1


def _print_warning(message: Warning, category: type[Warning], *_: Any, **__: Any) -> None:
    """A reader sees these too. Other libraries' notices of deprecation are not for them."""
    if category is UserWarning:
        print(f"UserWarning: {message}")


def _run_example(example: re.Match[str], page: Path, namespace: dict[str, Any]) -> Result:
    code = "\n" * line_of(example) + example["code"]  # so that a traceback has the page's lines
    with redirect_stdout(io.StringIO()) as output, warnings.catch_warnings():
        warnings.simplefilter("default")
        warnings.showwarning = _print_warning
        try:
            exec(compile(code, str(page), "exec"), namespace)
        except Exception:
            raise ExampleError(traceback.format_exc()) from None
    links = _IMAGE.findall(example["images"])
    drawn = plt.get_fignums()
    figures = {}
    if links and len(links) != len(drawn):
        raise ExampleError(
            f"{page}:{line_of(example)} draws {len(drawn)} figures, but {len(links)} are shown."
        )
    for link, number in zip(links, drawn, strict=False):
        plt.figure(number).savefig(image := io.BytesIO(), dpi=_DPI, metadata={"Software": None})
        figures[link] = image.getvalue()
    plt.close("all")
    lines = output.getvalue().splitlines()
    return Result("".join(f"{line.rstrip()}\n" for line in lines), figures)


def run(text: str, page: Path) -> list[Result]:
    """The result of each example in ``text``, which is the content of ``page``."""
    plt.switch_backend("Agg")
    namespace: dict[str, Any] = {}
    tables = pd.option_context("display.width", _WIDTH, "display.max_columns", None)
    with TemporaryDirectory() as folder, chdir(folder), tables:
        return [_run_example(example, page, namespace) for example in EXAMPLE.finditer(text)]


def run_apart(text: str, page: Path) -> list[Result]:
    """In a process of its own, so that no page depends on what another has changed."""
    import_module("sk_rminar.plotting")  # once for all pages, where processes are forked
    with ProcessPoolExecutor(1) as process:
        return process.submit(run, text, page).result()


def stale(text: str, results: list[Result]) -> list[tuple[int, str]]:
    """The line and the true output of each example that shows another."""
    return [
        (line_of(example), result.printed)
        for example, result in zip(EXAMPLE.finditer(text), results, strict=True)
        if not agrees(example["shown"] or "", result.printed)
    ]


def with_output(text: str, results: list[Result]) -> str:
    remaining = iter(results)

    def filled(example: re.Match[str]) -> str:
        printed = next(remaining).printed
        output = f"\n```text\n{printed}```\n" if printed else ""
        return f"```python\n{example['code']}```\n{output}{example['images']}"

    return EXAMPLE.sub(filled, text)


def refresh(page: Path) -> None:
    text = page.read_text("utf-8")
    results = run_apart(text, page)
    page.write_text(with_output(text, results), "utf-8")
    for result in results:
        for link, image in result.figures.items():
            (page.parent / link).write_bytes(image)


def _fill_page(app: Any, name: str, source: list[str]) -> None:
    page = Path(app.env.doc2path(name))
    text = source[0]
    if not EXAMPLE.search(text):
        return
    log = import_module("sphinx.util.logging").getLogger(__name__)
    try:
        results = run_apart(text, page)
    except ExampleError as error:
        log.warning("An example failed:\n%s", error, location=name)
        return
    for line, printed in stale(text, results):
        advice = "This example's output is out of date. Run tools/manual.py. It now prints:\n%s"
        log.warning(advice, printed, location=(name, line))
    text = with_output(text, results)
    folder = Path(app.srcdir, "generated")
    folder.mkdir(exist_ok=True)
    for result in results:
        for link, image in result.figures.items():
            (folder / Path(link).name).write_bytes(image)
            text = text.replace(f"]({link})", f"](/generated/{Path(link).name})")
    source[0] = text


def setup(app: Any) -> dict[str, bool]:
    app.connect("source-read", _fill_page)
    return {"parallel_read_safe": True, "parallel_write_safe": True}


def main(names: list[str]) -> None:
    every_page = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    for page in [Path(name).resolve() for name in names] or every_page:
        if EXAMPLE.search(page.read_text("utf-8")):
            start = time.perf_counter()
            refresh(page)
            print(f"{page.name}: {time.perf_counter() - start:.1f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
