"""Writing a set of files into a folder, whole or not at all, and over no input or file of the user's."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from mme.errors import InputError
from mme.io.authorship import written_by_mme
from mme.io.labels import shielded
from mme.io.locks import locked
from mme.mpi import collectives
from mme.options import CHOICES

FORMATS = CHOICES["format"]
_SCRATCH = ".mme-"  # how the names of unfinished sets begin
_READY = ".mme-ready"  # a complete set of files on its way into the folder
_OUTDATED = ".outdated"  # in it, the names of the files that the set does away with


@dataclass(frozen=True)
class _Claim:
    folder: Path  # resolved
    inputs: tuple[object, ...]
    overwrite: bool


_claims: ContextVar[tuple[_Claim, ...]] = ContextVar("claims", default=())


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written, before the work is done."""
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        cause = "cannot be written to" if nearest.is_dir() else "is a file"
        raise InputError(f"No results can be saved in {folder}: {nearest} {cause}. Choose another folder.")


def check_spared(folder: Path, names: Iterable[str], inputs: Iterable[object]) -> None:
    """Refuse to write over a file that was read."""
    inputs = tuple(inputs)
    for name in names:
        if _is_input(folder / name, inputs):
            raise InputError(f"{folder / name} is an input and would be overwritten. Choose another folder.")


def check_replaceable(folder: Path, names: Iterable[str], inputs: Iterable[object], overwrite: bool) -> None:
    """Refuse to write these files over an input or, without `overwrite`, over a file that mme did not write."""
    check_writable(folder)
    present = [name for name in names if (folder / name).exists()]
    check_spared(folder, present, inputs)
    for name in present:
        path = folder / name
        if not path.is_file():
            raise InputError(f"{path} is in the way of a result file. Move it, or choose another folder.")
        if not overwrite and path.stat().st_size and not written_by_mme(path):
            raise InputError(
                f"{path} exists, and may hold real data: it is not from an earlier run of mme. "
                "Choose another folder, or add --overwrite."
            )


def _is_input(path: Path, inputs: Iterable[object]) -> bool:
    for source in inputs:
        with suppress(OSError):
            if isinstance(source, str | os.PathLike) and path.samefile(os.path.expanduser(source)):
                return True
    return False


@contextmanager
def claimed(
    out: str | os.PathLike[str] | None,
    names: Iterable[str] = (),
    inputs: Iterable[object] = (),
    overwrite: bool = False,
) -> Iterator[Path | None]:
    """Hold a results folder for the work in a block, and yield its path. `out` may be None.

    Before the work, refuse if another run holds the folder or if the files `names` may not be replaced; and clear
    what a killed run left. `staged` holds whatever it writes in the block to the same `inputs` and `overwrite`.
    A claim within a claim on the same folder adds to it. Under MPI the first rank claims for all.
    """
    folder = None if out is None else Path(out).expanduser()
    if folder is None or collectives.index():
        yield folder
        return
    check_writable(folder)
    inputs = tuple(inputs)
    outer = _claim_on(folder)
    if outer:
        inputs = (*outer.inputs, *inputs)
        overwrite = outer.overwrite or overwrite
    with nullcontext() if outer else locked(folder):
        if not outer:
            _clear_leftovers(folder)
        check_replaceable(folder, names, inputs, overwrite)
        token = _claims.set((_Claim(folder.resolve(), inputs, overwrite), *_claims.get()))
        try:
            yield folder
        finally:
            _claims.reset(token)


def _claim_on(folder: Path) -> _Claim | None:
    resolved = folder.resolve()
    return next((claim for claim in _claims.get() if claim.folder == resolved), None)


def _clear_leftovers(folder: Path) -> None:
    with _explaining_failure(folder):
        settle(folder)
    for path in folder.glob(f"{_SCRATCH}*"):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        (folder / f"{_SCRATCH}report.html").unlink()


@contextmanager
def _explaining_failure(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pl.exceptions.ComputeError) as error:
        raise InputError(f"{folder} cannot be written: {error}. Free some space or choose another folder.") from None


@contextmanager
def staged(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder whose files then replace their namesakes in `folder`.

    The files `outdated` are removed with them, but for inputs and those that mme did not write.
    One rename commits the set. If the process dies after it, `settle` completes the move.
    All MPI ranks get the first one's scratch folder.
    """
    if collectives.index():
        yield collectives.gathered(None)[0]
        return
    folder = folder.expanduser()
    with claimed(folder), _explaining_failure(folder):
        claim = _claim_on(folder)
        assert claim
        scratch = Path(tempfile.mkdtemp(prefix=_SCRATCH, dir=folder))
        try:
            yield collectives.gathered(scratch)[0]
            written = sorted(path.name for path in scratch.iterdir())
            check_replaceable(folder, written, claim.inputs, claim.overwrite)
            stale = [folder / name for name in outdated if name not in written]
            removed = [path.name for path in stale if written_by_mme(path) and not _is_input(path, claim.inputs)]
            (scratch / _OUTDATED).write_text("\n".join(removed))
            scratch.rename(folder / _READY)
            settle(folder)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def settle(folder: Path) -> None:
    """Move a committed set of files into place, if one is waiting. A reader and the writer may both be at it."""
    ready = folder / _READY
    with suppress(FileNotFoundError):
        for name in (ready / _OUTDATED).read_text().splitlines():
            (folder / Path(name).name).unlink(missing_ok=True)
        (ready / _OUTDATED).unlink()
    with suppress(FileNotFoundError):
        for path in list(ready.iterdir()):
            with suppress(FileNotFoundError):
                path.replace(folder / path.name)
        ready.rmdir()


def write_text(path: Path, text: str, inputs: Iterable[object] = (), overwrite: bool = False) -> None:
    """Write one file whole or not at all. It takes no lock, so that runs can put their pages in one folder."""
    if claim := _claim_on(path.parent):
        inputs = (*claim.inputs, *inputs)
        overwrite = claim.overwrite or overwrite
    check_replaceable(path.parent, [path.name], inputs, overwrite)
    unfinished = path.with_name(f"{_SCRATCH}{path.name}")
    with _explaining_failure(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            unfinished.write_text(text, "utf-8")
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)


def write_table(table: pl.DataFrame, folder: Path, name: str, format: str = "csv") -> None:
    """Write NAME.csv or NAME.parquet. In CSV, text that a spreadsheet would run is shielded."""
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
