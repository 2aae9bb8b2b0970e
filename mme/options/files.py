"""The input files that options name."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mme.options.catalogue import OPTIONS
from mme.options.declaration import Files
from mme.options.values import absolute_path

_PLINK_ENDINGS = (".bed", ".bim", ".fam")


def input_files(options: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the absolute paths of the files and folders that these options name. `records` may be among them."""
    paths = _paths_in(options.get("records"), "path")
    for option in OPTIONS.values():
        if option.files:
            paths += _paths_in(options.get(option.name), option.files)
    return tuple(absolute_path(path) for path in paths)


def _paths_in(value: Any, files: Files) -> list[str | os.PathLike[str]]:
    items = value if isinstance(value, list | tuple) else [value]
    if files == "named" and isinstance(value, Mapping):
        items = list(value.values())
    elif files == "named":
        items = [str(text).partition("=")[2] for text in items] if isinstance(value, str | list | tuple) else []
    paths = [item for item in items if isinstance(item, str | os.PathLike)]
    if files == "genotypes":
        return [file for path in paths for file in genotype_files(path)]
    if files == "maybe":
        return [path for path in paths if os.path.isfile(os.path.expanduser(path))]
    return paths


def genotype_files(source: str | os.PathLike[str]) -> list[Path]:
    """Return the files that a path stands for. PLINK's three may be named without their ending."""
    path = Path(source).expanduser()
    if not path.is_file() and os.path.isfile(f"{path}.bed"):
        path = Path(f"{path}.bed")
    if path.suffix in _PLINK_ENDINGS:
        return [path.with_suffix(ending) for ending in _PLINK_ENDINGS]
    return [path]
