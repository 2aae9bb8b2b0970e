"""Writing a set of files into a folder, whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from mme import ranks
from mme.errors import InputError
from mme.io.labels import shielded
from mme.options import CHOICES

FORMATS = CHOICES["format"]
_READY = ".mme-ready"  # a complete set of files on its way into the folder
_OUTDATED = ".outdated"  # in it, the names of the files that the set does away with


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written, before the work is done."""
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        cause = "cannot be written to" if nearest.is_dir() else "is a file"
        raise InputError(f"No results can be saved in {folder}: {nearest} {cause}. Choose another folder.")


def check_spared(folder: Path, names: Iterable[str], inputs: Iterable[object]) -> None:
    """Refuse to write over a file that was read."""
    read = {Path(path).resolve() for path in inputs if isinstance(path, str | os.PathLike)}
    for name in names:
        if (folder / name).resolve() in read:
            raise InputError(f"{folder / name} is an input and would be overwritten. Choose another folder.")


@contextmanager
def staged(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose files then replace their namesakes, and `outdated`, in `folder`.

    One rename commits the set. If the process dies after it, `settle` completes the move.
    All MPI ranks get the first one's scratch folder.
    """
    if ranks.index():
        yield ranks.gathered(None)[0]
        return
    check_writable(folder)
    existed, scratch = folder.exists(), None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        settle(folder)
        scratch = Path(tempfile.mkdtemp(prefix=".mme-", dir=folder))
        yield ranks.gathered(scratch)[0]
        (scratch / _OUTDATED).write_text("\n".join(name for name in outdated if not (scratch / name).exists()))
        scratch.rename(folder / _READY)
        settle(folder)
    except BaseException as error:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)
        if not existed and folder.exists() and not any(folder.iterdir()):
            folder.rmdir()
        if isinstance(error, OSError | pl.exceptions.ComputeError):
            raise InputError(
                f"{folder} cannot be written: {error}. Free some space or choose another folder."
            ) from None
        raise


def settle(folder: Path) -> None:
    """Move a committed set of files into place, if one is waiting."""
    ready = folder / _READY
    if not ready.exists():
        return
    if (ready / _OUTDATED).exists():
        for name in (ready / _OUTDATED).read_text().splitlines():
            (folder / Path(name).name).unlink(missing_ok=True)
        (ready / _OUTDATED).unlink()
    for path in list(ready.iterdir()):
        path.replace(folder / path.name)
    ready.rmdir()


def write_table(table: pl.DataFrame, folder: Path, name: str, format: str = "csv") -> None:
    if format not in FORMATS:
        raise InputError(f"The format '{format}' is not known. Choose from: {', '.join(FORMATS)}.")
    if format == "parquet":
        table.write_parquet(
            folder / f"{name}.parquet",
            compression="uncompressed" if name.startswith("model-") else "lz4",
            statistics=False,
        )
    else:
        pl.DataFrame([_shielded(column) for column in table]).write_csv(folder / f"{name}.csv")


def _shielded(column: pl.Series) -> pl.Series:
    if isinstance(column.dtype, pl.Enum) and not shielded(column.dtype.categories).equals(column.dtype.categories):
        column = column.cast(pl.String)
    return shielded(column).alias(column.name) if column.dtype == pl.String else column
