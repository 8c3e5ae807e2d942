"""The format version that every pickled estimator carries."""

from typing import Any

FORMAT_VERSION = 1


def check_format(version: int) -> int:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format {version}, by a newer sk-rminar; this one reads "
            f"formats up to {FORMAT_VERSION}. Upgrade sk-rminar to load it."
        )
    return version


class _Stamp:
    """Unpickles as a call to ``check_format``."""

    def __init__(self, version: int) -> None:
        self.version = version

    def __reduce__(self) -> tuple[Any, ...]:
        return check_format, (self.version,)


class Versioned:
    """Writes the version first, so a newer format is refused before any of it is misread."""

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self)
        return {"_format": _Stamp(state.get("format_version_", FORMAT_VERSION)), **state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        del vars(self)["_format"]
