"""What the codes of `--missing` do to the records: they spare animals' IDs, and a code that goes astray is told of."""

from collections.abc import Iterable, Sequence

import polars as pl

from mme.errors import InputError, counted
from mme.io.headings import role_of
from mme.io.labels import as_labels, lookup
from mme.io.missing import GENOTYPES, holds_code
from mme.io.tables import Table
from mme.model.formula.grammar import Grouping
from mme.model.level_labels import Relatives, is_parent
from mme.mpi import collectives
from mme.runtime.journal import note


def animal_columns(table: Table, labels: Iterable[str], groupings: Sequence[Grouping]) -> set[str]:
    """Return those of a model's columns of labels that may hold animals, as the table spells them."""
    related = {column for grouping in groupings if grouping.structure for column in grouping.columns}
    chosen = [name for name in labels if name in related or role_of(name) == "id" or is_parent(name)]
    return {table.resolve(name) for name in chosen if table.has(name)}


def apply_to_animals(table: Table, groupings: Sequence[Grouping], relatives: Relatives) -> None:
    """Apply each general code to the columns of animals, unless it is an animal's ID there.

    It is one if the pedigree, the genotypes or a matrix has it. In the column of the recorded animals themselves, so is
    any number that is not negative.
    """
    first_columns = [grouping.columns[0] for grouping in groupings if grouping.needs_pedigree]
    recorded = {table.resolve(name) for name in first_columns if table.has(name) and not is_parent(name)}
    for column in sorted(table.id_columns):
        for code in table.missing.everywhere:
            cells = holds_code(table.column(column), [code])
            count = collectives.total(int(cells.sum()))
            if not count:
                continue
            labels = _distinct_labels(table, column, cells)
            if _is_listed(labels, relatives, table.name) or _is_id_number(labels, column, column in recorded):
                note(
                    f"{table.name}: {code} is a code of --missing, but in '{column}' it is kept as an ID "
                    f"({counted(count, 'record')}). If it means unknown there, add --missing {column}={code}."
                )
            else:
                table.erase(column, cells)


def _distinct_labels(table: Table, column: str, cells: pl.Series) -> pl.Series:
    """Return the ways in which some cells of a column are written, on all MPI ranks."""
    spellings = table.column(column).filter(cells).unique().cast(pl.String)
    return as_labels(pl.concat(collectives.gathered(spellings)), lambda _, text: InputError(f"{table.name}: {text}"))


def _is_id_number(labels: pl.Series, column: str, is_pedigree_term: bool) -> bool:
    """Tell whether a code is a number that a recorded animal could have."""
    if not is_pedigree_term and role_of(column) != "id":
        return False
    lowest_id = 1 if is_pedigree_term else 0  # in a pedigree 0 is nobody
    return bool((labels.cast(pl.Int64, strict=False) >= lowest_id).any())


def _is_listed(labels: pl.Series, relatives: Relatives, source: str) -> bool:
    """Tell whether a matrix, the genotypes or the pedigree has any of these IDs."""
    id_lists = [matrix.levels for matrix in relatives.matrices.values()]
    if relatives.genomics:
        id_lists.append(relatives.genomics.markers.genotypes.ids)
    if any((lookup(labels, ids) >= 0).any() for ids in id_lists):
        return True
    return relatives.pedigree is not None and bool((relatives.pedigree._index.find(labels, source) >= 0).any())


def note_erased_levels(table: Table, factors: Iterable[str], trait: str) -> None:
    """Note factors that lost records to a general code: one meant for a trait may be the number of a herd too."""
    for column in dict.fromkeys(map(table.resolve, factors)):
        for code in table.missing.everywhere:
            count = collectives.total(table.erased.get((column, code), 0))
            if count:
                note(
                    f"{table.name}: --missing {code} is for every column, so the factor '{column}' is missing in "
                    f"{counted(count, 'record')}. If {code} is a level of it, give the code for one column, as in "
                    f"--missing {trait}={code} or --missing {GENOTYPES}={code}."
                )
