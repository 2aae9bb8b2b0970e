"""Reading the pedigree that a model's options name."""

from typing import Any

from mme.errors import InputError
from mme.mpi import collectives
from mme.mpi.pedigrees import DividedPedigree
from mme.options import ModelOptions
from mme.relationship.pedigree.pedigree import Pedigree


def read_pedigree(options: ModelOptions, missing: tuple[str, ...]) -> Pedigree | DividedPedigree | None:
    """Return the pedigree with its groups, divided if there are several MPI ranks; or None if none is given."""
    source: Any = options.pedigree  # its files or tables, or one that is already read
    if source is None:
        return None
    if isinstance(source, Pedigree):
        if options.groups or options.group_years:
            raise InputError("The pedigree is already read. Give groups or group_years to Pedigree() itself.")
        if options.pedigree_columns is not None:
            raise InputError("The pedigree is already read. Give columns to Pedigree() itself.")
    groups, years, columns = options.groups, options.group_years, options.pedigree_columns
    pedigree: Pedigree | DividedPedigree
    if collectives.divided():
        pedigree = DividedPedigree(source, missing, groups, years, options.inbreeding, options.random_groups, columns)
    elif isinstance(source, Pedigree):
        pedigree = source
    else:
        pedigree = Pedigree(source, missing=missing, groups=groups, group_years=years, columns=columns)
    if options.random_groups and not pedigree.groups:
        raise InputError("--random-groups needs groups. Name them with --groups, or make them with --group-years.")
    return pedigree
