"""Reading the value of an option that may be one thing or a list."""

import os
import re
from numbers import Real
from typing import Any


def texts(value: Any) -> list[Any]:
    """Return an option that repeats as a list."""
    if value is None:
        return []
    if isinstance(value, str | Real | os.PathLike):
        return [value]
    return list(value)


def as_texts(value: Any) -> list[str] | None:
    """Return an option that takes text, texts or numbers as a list of texts; None if it holds numbers."""
    if value is None:
        return []
    items = list(value) if isinstance(value, list | tuple) else [value]
    return items if all(isinstance(item, str) for item in items) else None


def one_or_list(value: Any, are_files: bool) -> Any:
    """Return a list of several values, or else the one value bare. A file that is named twice counts once."""
    if not isinstance(value, list | tuple):
        return value
    if all(isinstance(item, str | os.PathLike) for item in value):
        distinct: dict[str, Any] = {}
        for item in value:
            distinct.setdefault(absolute_path(item) if are_files else str(item), item)
        # Other values go by place, so two of three traits may share a column of weights.
        value = list(distinct.values() if are_files or len(distinct) == 1 else value)
    if len(value) > 1:
        return value
    return value[0] if value else None


def absolute_path(path: str | os.PathLike[str]) -> str:
    return os.path.abspath(os.path.expanduser(path))


def compact(name: str) -> str:
    """Return the name of a term without the spaces and backticks that do not change its meaning."""
    return re.sub(r"[\s`]", "", name)
