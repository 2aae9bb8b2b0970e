"""What the codes of `--missing` do to the records: they spare animals' IDs, and a code that goes astray is told of."""

from collections.abc import Iterable, Sequence

import polars as pl

from mme.errors import InputError, counted
from mme.io.labels import as_labels, lookup
from mme.io.missing import GENOTYPES, holds_code
from mme.io.pedigree.reading import role_of
from mme.io.tables import Table
from mme.model.formula.grammar import Grouping
from mme.model.levels import Relatives, is_parent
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
            if not (count := collectives.total(int(cells.sum()))):
                continue
            spellings = pl.concat(collectives.gathered(table.column(column).filter(cells).unique().cast(pl.String)))
            labels = as_labels(spellings, lambda _, text: InputError(f"{table.name}: {text}"))
            # In a pedigree 0 is nobody.
            least = 1 if column in recorded else 0
            is_number = bool((labels.cast(pl.Int64, strict=False) >= least).any())
            if _is_listed(labels, relatives, table.name) or (is_number and (least or role_of(column) == "id")):
                note(
                    f"{table.name}: {code} is a code of --missing, but in '{column}' it is kept as an ID "
                    f"({counted(count, 'record')}). If it means unknown there, add --missing {column}={code}."
                )
            else:
                table.erase(column, cells)


def _is_listed(labels: pl.Series, relatives: Relatives, source: str) -> bool:
    lists = [given.levels for given in relatives.matrices.values()]
    if relatives.genomics:
        lists.append(relatives.genomics.markers.genotypes.ids)
    if any((lookup(labels, ids) >= 0).any() for ids in lists):
        return True
    return relatives.pedigree is not None and bool((relatives.pedigree._index.find(labels, source) >= 0).any())


def note_erased_levels(table: Table, factors: Iterable[str], trait: str) -> None:
    """A code that was meant for a trait may be the number of a herd as well."""
    for column in dict.fromkeys(map(table.resolve, factors)):
        for code in table.missing.everywhere:
            if count := collectives.total(table.erased.get((column, code), 0)):
                note(
                    f"{table.name}: --missing {code} is for every column, so the factor '{column}' is missing in "
                    f"{counted(count, 'record')}. If {code} is a level of it, give the code for one column, as in "
                    f"--missing {trait}={code} or --missing {GENOTYPES}={code}."
                )
