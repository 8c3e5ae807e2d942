"""How much more memory this process can get."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
# By the controllers of a cgroup, none in version 2: its limit, its use, and its cache of files.
_FILES = {
    "": ("memory.max", "memory.current", "(?:in)?active_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_(?:in)?active_file"),
}


def available_bytes() -> float:
    """The least that the machine, the container and the process's limits leave; inf if unknown."""
    return max(min([float("inf"), *_machine(), *_container(), *_process()]), 0)


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(text: str, label: str) -> list[int]:
    return [int(found) for found in re.findall(rf"^{label}:?\s+(\d+)", text, re.MULTILINE)]


def _machine() -> Iterator[int]:
    text = _read(_PROC / "meminfo")
    if free := _numbers(text, "MemAvailable"):
        yield 1024 * sum(free + _numbers(text, "SwapFree"))
        return
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            yield pages * os.sysconf("SC_PAGE_SIZE")


def _container() -> Iterator[int]:
    groups = re.findall(r"^\d+:(memory|):/(.*)$", _read(_PROC / "self/cgroup"), re.MULTILINE)
    for controller, own in groups:
        limit, usage, cache = _FILES[controller]
        for group in (Path(own), *Path(own).parents):
            folder = _CGROUPS / controller / group
            with suppress(ValueError):  # no such file, or "max"
                left = int(_read(folder / limit)) - int(_read(folder / usage))
                yield left + sum(_numbers(_read(folder / "memory.stat"), cache))


def _process() -> Iterator[int]:
    limits = _read(_PROC / "self/limits")
    status = _read(_PROC / "self/status")
    for limit, used in (("Max address space", "VmSize"), ("Max data size", "VmData")):
        for most in _numbers(limits, limit):
            yield most - 1024 * sum(_numbers(status, used))
