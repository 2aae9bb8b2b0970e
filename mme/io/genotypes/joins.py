"""Several genotype files as one: batches of animals at the same markers, and chromosomes of the same animals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask
from mme.errors import InputError, counted, listing
from mme.io.genotypes.alleles import aligned, are_named, places_by_name, spelled_alike
from mme.io.genotypes.calls import NO_CALL, Genotypes, check_room, packed, unpacked
from mme.io.labels import comparable, lookup
from mme.io.pedigree.reading import match_ids
from mme.runtime.journal import note

_LEAST_MARKERS = 0.95  # of all batches' markers, that each must have: more gaps would cost animals their call rate
_MOST_MIRRORED = 0.01  # of the markers
_CELLS = 1 << 24  # of a block
_MERGE = "merge them into one file yourself"

# A file; the row and the column of the result for each of its animals and markers; and the markers to turn round.
Piece = tuple[Genotypes, Codes, Codes, Mask]


def joined(files: Sequence[Genotypes]) -> Genotypes:
    """Stack the files that have the same markers, and put those stacks side by side."""
    panels: list[list[Genotypes]] = []
    for file in files:
        panel = next((panel for panel in panels if _is_batch_of(file, panel)), None)
        if panel is None:
            panels.append([file])
        else:
            panel.append(file)
    if len(panels) > 1 and any(len(panel) > 1 and not all(are_named(f.markers) for f in panel) for panel in panels):
        raise InputError(
            f"{_name(files)}: without names of markers, files are joined by marker or by animal, but not both ways. "
            f"Name the markers, or {_MERGE}."
        )
    stacks = [_by_animal(panel) if len(panel) > 1 else panel[0] for panel in panels]
    return _by_marker(stacks) if len(stacks) > 1 else stacks[0]


def _name(files: Sequence[Genotypes]) -> str:
    return listing((file.name for file in files), 3)


def _same_animals(first: Genotypes, second: Genotypes) -> bool:
    shared = np.count_nonzero(lookup(first.ids.unique(), second.ids) >= 0)
    return 2 * shared > max(first.shape[0], second.shape[0])


def _is_batch_of(file: Genotypes, panel: list[Genotypes]) -> bool:
    first = panel[0]
    if are_named(file.markers) and are_named(first.markers):
        markers, known = spelled_alike(file.markers, first.markers), spelled_alike(first.markers, file.markers)
        shared = places_by_name(markers, known) >= 0
        if not shared.any():
            return False
        for batch in panel:
            if _same_animals(file, batch):
                raise InputError(
                    f"{batch.name} and {file.name} have the same animals and share {counted(shared.sum(), 'marker')}, "
                    f"such as {markers['marker'][int(shared.argmax())]}. Give each genotype once, and different "
                    "markers and animals different names."
                )
        return True
    if not any(_same_animals(file, batch) for batch in panel):
        return file.shape[1] == first.shape[1]
    rows = lookup(file.ids, first.ids)
    if file.shape[1] == first.shape[1] and np.array_equal(file.calls[rows >= 0], first.calls[rows[rows >= 0]]):
        raise InputError(f"{first.name} and {file.name} hold the same genotypes. Give them once.")
    return False


def _by_animal(batches: list[Genotypes]) -> Genotypes:
    first = batches[0]
    markers, pieces, start = first.markers, list[Piece](), 0
    for batch in batches:
        theirs = spelled_alike(batch.markers, markers)
        markers = spelled_alike(markers, theirs)
        columns = _columns(theirs, markers, batch.name, first.name)
        added = columns < 0
        columns[added] = len(markers) + np.arange(added.sum())
        markers = pl.concat([markers, theirs.filter(added)], how="diagonal_relaxed")
        flipped, alleles = aligned(theirs, markers[columns], batch.name, first.name)
        if theirs["allele"].is_null().any() or markers["allele"].is_null().any():
            _check_frequencies(first, batch, columns, flipped)
        markers = markers.with_columns(markers[column.name].clone().scatter(columns, column) for column in alleles)
        for column in ("marker", "chromosome"):
            if column in theirs.columns:
                given = pl.repeat(None, len(markers), dtype=theirs[column].dtype, eager=True)
                given = given.scatter(columns, theirs[column]).alias(column)
                markers = markers.with_columns(markers[column].fill_null(given) if column in markers.columns else given)
        pieces.append((batch, start + np.arange(batch.shape[0]), columns, flipped))
        start += batch.shape[0]
    for batch in batches:
        lacking = f"{batch.name} lacks {len(markers) - batch.shape[1]:,} of the {len(markers):,} markers of all batches"
        if batch.shape[1] < _LEAST_MARKERS * len(markers):
            raise InputError(f"{lacking}. Impute the batches to one panel, or keep only the markers that they share.")
        if batch.shape[1] < len(markers):
            note(f"{lacking}; its animals have no call there.")
    ids = pl.concat(comparable(*(batch.ids for batch in batches)))
    note(f"{_name(batches)}: joined by animal, into {counted(len(ids), 'genotype')}.")
    return _assembled(_name(batches), ids, markers, pieces)


def _columns(theirs: pl.DataFrame, markers: pl.DataFrame, name: str, first_name: str) -> Codes:
    """Return the place of each of a batch's markers among those met so far, or -1."""
    if not (are_named(theirs) and are_named(markers)):
        if len(theirs) != len(markers):
            raise InputError(f"{name} and {first_name} differ in their markers, which lack names. Give them names.")
        return np.arange(len(theirs))
    if theirs["marker"].equals(markers["marker"]):
        return np.arange(len(theirs))
    for table, source in ((theirs, name), (markers, first_name)):
        repeated = table["marker"].filter(table["marker"].is_duplicated())
        if len(repeated):
            raise InputError(f"{source} has several markers called {repeated[0]}. Give each a name of its own.")
    return places_by_name(theirs, markers)


def _check_frequencies(first: Genotypes, batch: Genotypes, columns: Codes, flipped: Mask) -> None:
    """Where a file names no alleles, only frequencies can show that it counts the other ones."""
    if batch is first:
        return
    shared = columns < first.shape[1]
    rates, p = (values[columns[shared]] for values in first.frequencies(np.ones(first.shape[0], bool)))
    batch_rates, q = (values[shared] for values in batch.frequencies(np.ones(batch.shape[0], bool)))
    q = np.where(flipped[shared], 1 - q, q)
    mean = (p + q) / 2
    # Sampling as of inbred lines, which carry one allele each, and some drift between the batches.
    sampling = 1 / np.maximum(rates * first.shape[0], 1) + 1 / np.maximum(batch_rates * batch.shape[0], 1) + 0.02
    mirrored = ((p - q) ** 2 > 9 * mean * (1 - mean) * sampling) & (abs(p + q - 1) < abs(p - q) / 2)
    # A batch of a few animals shows nothing at one marker, but its frequencies can run against the other's overall.
    products = ((p - 0.5) * (q - 0.5))[(rates > 0) & (batch_rates > 0)]
    if products.sum() < -4 * np.linalg.norm(products):
        mirrored = (p - 0.5) * (q - 0.5) < 0
    if mirrored.mean() > _MOST_MIRRORED:
        raise InputError(
            f"{batch.name} seems to count the other allele than {first.name} at {counted(mirrored.sum(), 'marker')}, "
            f"such as {batch.marker_names.filter(shared)[int(mirrored.argmax())]}. Give files that name their alleles, "
            f"as PLINK's do; or if the populations truly differ, {_MERGE}."
        )
    order = "" if are_named(first.markers) and are_named(batch.markers) else ", at the same markers in the same order"
    note(f"{batch.name} is taken to count the same alleles as {first.name}{order}, since not both name them.")


def _by_marker(files: list[Genotypes]) -> Genotypes:
    ids, pieces, start = files[0].ids, list[Piece](), 0
    for file in files:
        rows = np.arange(len(ids))
        if not file.ids.equals(ids):
            rows = match_ids(file.ids, ids, file.name).astype(np.int64)
            added = rows < 0
            if 2 * np.count_nonzero(~added) < min(len(ids), len(rows)):
                raise InputError(
                    f"{files[0].name} and {file.name} have neither the same markers nor the same animals, so they "
                    "cannot be joined. Check that they use the same IDs, or the same names of markers."
                )
            rows[added] = len(ids) + np.arange(added.sum())
            ids = pl.concat(comparable(ids, file.ids.filter(added)))
            repeated = pl.concat([ids.filter(ids.is_duplicated()), ids.gather(rows[pl.Series(rows).is_duplicated()])])
            if len(repeated):
                raise InputError(f"{_name(files)}: {repeated[0]} has two rows in one of the files. Keep one.")
        pieces.append((file, rows, start + np.arange(file.shape[1]), np.zeros(file.shape[1], bool)))
        start += file.shape[1]
    for file in files:
        if file.shape[0] < len(ids):
            note(f"{file.name} lacks {counted(len(ids) - file.shape[0], 'animal')} of the other files: no calls there.")
    note(f"{_name(files)}: joined by marker, into {counted(start, 'marker')}.")
    markers = pl.concat([file.markers for file in files], how="diagonal_relaxed")
    return _assembled(_name(files), ids, markers, pieces)


def _assembled(name: str, ids: pl.Series, markers: pl.DataFrame, pieces: list[Piece]) -> Genotypes:
    fractional = any(file.dosages is not None for file, *_ in pieces)
    check_room(name, len(ids) * len(markers) * (4.25 if fractional else 0.25))
    calls = np.full((len(ids), -(-len(markers) // 4)), 255, np.uint8)
    dosages = np.full((len(ids), len(markers)), np.nan, np.float32) if fractional else None
    for file, rows, columns, flipped in pieces:
        first, last = columns.min() // 4, columns.max() // 4 + 1  # the bytes that this file fills
        sources = np.full(4 * (last - first), -1)
        sources[columns - 4 * first] = np.arange(len(columns))
        step = max(_CELLS // len(sources), 1)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            block = unpacked(file.calls[part])
            turned = np.flatnonzero(flipped)
            block[:, turned] = np.array([2, 1, 0, NO_CALL], np.uint8)[block[:, turned]]
            block = block.take(sources, axis=1)
            block[:, sources < 0] = NO_CALL
            calls[rows[part], first:last] &= packed(block)  # no call has both bits set, so it changes nothing
            if dosages is not None:
                values = file.block(part, slice(None), np.zeros(len(columns)), np.float32, np.nan)
                dosages[np.ix_(rows[part], columns)] = np.where(flipped, 2 - values, values)
    markers = markers.with_columns(place=np.arange(len(markers)))
    return replace(pieces[0][0], name=name, ids=ids, markers=markers, calls=calls, dosages=dosages)
