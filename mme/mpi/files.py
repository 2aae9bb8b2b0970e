"""One MPI rank's piece of a file, read or written without any rank holding the whole."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import polars as pl

from mme.io.folders import write_table
from mme.mpi import collectives

_HEAD_BYTES = 1 << 18


def head_of(path: Path) -> bytes | None:
    """Return the start of a file, or None if it cannot be read."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(_HEAD_BYTES)
    return None


def is_divisible(path: Path, head: bytes) -> bool:
    """Tell whether a file is plain text, and long enough to be cut by bytes. Each rank reads any other whole."""
    return path.stat().st_size > _HEAD_BYTES * collectives.count() and b"\0" not in head and head.count(b"\n") > 100


def own_lines(path: Path, first_line: int) -> tuple[bytes, int]:
    """Return this rank's share of the lines from `first_line` on, and the number of its first."""
    with path.open("rb") as file:
        start = sum(len(file.readline()) for _ in range(first_line - 1))
        share = collectives.own_part(collectives.even_cuts(path.stat().st_size - start))

        def line_start(offset: int) -> int:
            """Return where the first line starts that is not before an offset from `start`."""
            if offset == 0:
                return start
            file.seek(start + offset - 1)
            file.readline()
            return file.tell()

        begin, end = line_start(share.start), line_start(share.stop)
        file.seek(begin)
        content = file.read(end - begin)
    return content, first_line + collectives.cuts_of(content.count(b"\n"))[collectives.index()]


def write_joined(table: pl.DataFrame, folder: Path, name: str, format: str, by: Sequence[str] = ()) -> None:
    """Write all ranks' rows as one table: for each value of the columns `by`, rank after rank."""
    if not collectives.divided():
        return write_table(table, folder, name, format)
    keys_here = table.select(by).unique(maintain_order=True).rows() if by and len(table) else [()]
    keys = collectives.gathered(keys_here)[0]
    types = pl.concat(collectives.gathered(table.clear()), how="vertical_relaxed").schema
    for i, key in enumerate(keys):
        rows = table
        if len(keys) > 1:
            rows = table.filter(pl.col(column).eq_missing(value) for column, value in zip(by, key, strict=True))
        write_table(rows.cast(types), folder, f"{name}-{i}-{collectives.index()}", format)
    collectives.gathered(None)  # all pieces are written
    if collectives.index():
        return
    pieces = [folder / f"{name}-{i}-{rank}.{format}" for i in range(len(keys)) for rank in range(collectives.count())]
    if format == "parquet":
        pl.scan_parquet(pieces, glob=False).sink_parquet(folder / f"{name}.parquet", compression="lz4")
    else:
        _join_csv(pieces, folder / f"{name}.csv")
    for piece in pieces:
        piece.unlink()


def _join_csv(pieces: list[Path], target: Path) -> None:
    with target.open("wb") as joined:
        for piece in pieces:
            with piece.open("rb") as file:
                if joined.tell():
                    file.readline()  # the header stands once
                shutil.copyfileobj(file, joined)
