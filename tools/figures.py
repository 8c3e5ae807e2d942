"""Runs the benchmarks that the manual names, and writes their tables into its pages.

    python tools/figures.py DATA [CHOICE ...] [--cache FOLDER] [--list]

In a page, a command on a line of its own is followed by the two markers of ``BLOCK``. What it prints
goes between them, with a line that names the machine and the commit. In a command, DATA and CACHE
stand for those folders.

A choice is some words, such as "speed", "real_panels" or "catalogue nightly". It picks the commands
that have them all, counting the name of their page. With no choice, everything runs.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
import time
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(
    r"^`python -m (?P<command>benchmarks\.[^`\n]+)`\n\n"
    r"<!-- figures -->\n(?P<tables>.*?)<!-- /figures -->$",
    re.DOTALL | re.MULTILINE,
)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"^model name\s*: (.*)", info.read_text() if info.exists() else "", re.M)
    return named[1] if named else platform.processor() or platform.machine()


def revision() -> str:
    """The version, and in a clone the commit."""
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    if not (ROOT / ".git").exists():
        return version
    commit, changes = (
        subprocess.check_output(["git", *command.split()], cwd=ROOT, text=True).strip()
        for command in ("rev-parse --short HEAD", "status --porcelain sk_rminar benchmarks")
    )
    return f"{version} at commit {commit}{', with changes' if changes else ''}"


def machine_line() -> str:
    machine = f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    return f"*Measured on {machine}; sk-rminar {revision()}.*"


def chosen(pages: list[Path], choices: list[str]) -> list[tuple[Path, str]]:
    """The page and the command of each block that a choice picks. Each choice must pick one."""
    words = {
        (page, command): {page.stem, *command.split(), *command.split()[0].split(".")}
        for page in pages
        for command, _ in BLOCK.findall(page.read_text("utf-8"))
    }
    picked = []
    for choice in choices or [""]:
        found = [key for key, own in words.items() if own.issuperset(choice.split())]
        if not found:
            raise SystemExit(f"No command has the words {choice!r}. --list shows them all.")
        picked += found
    return list(dict.fromkeys(picked))


def renew(page: Path, command: str, folders: dict[str, Path]) -> bool:
    """Run the command and replace its tables. If it fails or prints none, the page stays as it is."""
    arguments = [
        re.sub(r"^(DATA|CACHE)\b", lambda name: str(folders[name[0]]), word)
        for word in command.split()
    ]
    stamp = machine_line()
    run = subprocess.run(
        [sys.executable, "-X", "utf8", "-m", *arguments],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        encoding="utf-8",
    )
    if run.returncode or "\n|---" not in run.stdout:
        return False
    text = page.read_text("utf-8")  # only now, so that edits during a long run are kept
    (block,) = (block for block in BLOCK.finditer(text) if block["command"] == command)
    start, end = block.span("tables")
    page.write_text(f"{text[:start]}\n{run.stdout.strip()}\n\n{stamp}\n\n{text[end:]}", "utf-8")
    return True


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("choices", nargs="*")
    parser.add_argument("--cache", type=Path, help="keeps the peers' forecasts between runs")
    parser.add_argument("--list", action="store_true", help="show the commands, and run none")
    args = parser.parse_intermixed_args()
    failed = []
    with TemporaryDirectory() as scratch:
        folders = {"DATA": args.data.resolve(), "CACHE": Path(args.cache or scratch).resolve()}
        for page, command in chosen(sorted((ROOT / "docs").rglob("*.md")), args.choices):
            print(f"{page.stem}: {command}", flush=True)
            if args.list:
                continue
            started = time.perf_counter()
            if not renew(page, command, folders):
                failed.append(command)
            print(f"  {time.perf_counter() - started:.0f} s", flush=True)
    if failed:
        raise SystemExit("These failed, and keep their old tables:\n" + "\n".join(failed))


if __name__ == "__main__":
    main()
