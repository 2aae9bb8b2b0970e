"""What can be wrong in a pedigree, beyond its rows: loops, and parents of the wrong age or sex."""

from collections.abc import Iterator

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Codes, Sparse
from mme.errors import counted, listing
from mme.io.pedigree.evidence import FEMALE, MALE
from mme.io.pedigree.parentage import MOST_FAULTS, Fault, Parentage
from mme.runtime.journal import note


def loops(parentage: Parentage) -> Iterator[Fault]:
    """Yield each animal that is its own parent, and a loop of each set of animals that descend from each other."""
    from scipy.sparse import csgraph

    ids = parentage.ids
    parents = np.array([parentage.sire, parentage.dam])
    role, child = np.nonzero(parents >= 0)
    parent = parents[role, child]
    for animal in np.unique(child[child == parent])[:MOST_FAULTS].tolist():
        place = f"{parentage.name}, {parentage.where(animal)}"
        message = f"{place}: animal {ids[animal]} is its own parent. Correct that parent, or set it to unknown."
        yield Fault("loop", str(ids[animal]), message)
    graph = sp.csr_array((child != parent, (child, parent)), (len(ids),) * 2)
    graph.eliminate_zeros()
    label = csgraph.connected_components(graph, connection="strong")[1]
    tangled = np.flatnonzero(np.bincount(label)[label] > 1)
    sets = pl.DataFrame({"label": label[tangled], "animal": tangled}).group_by("label", maintain_order=True).all()
    for animals in sets["animal"][:MOST_FAULTS]:
        members = np.array(animals)
        loop = members[_loop_in(graph[members][:, members])]
        chain = " → ".join(ids.gather(np.append(loop, loop[0])).cast(pl.String))
        more = ""
        if len(members) > len(loop):
            more = f" {len(members):,} animals descend from each other through it or other loops."
        yield Fault(
            "loop",
            str(ids[int(loop[0])]),
            f"{parentage.name}: a loop makes {len(loop)} animals their own ancestors: {chain} "
            f"({listing(map(parentage.where, loop[:30]), 30)}).{more} Correct one of these parents, or set it to "
            "unknown.",
        )


def _loop_in(graph: Sparse) -> list[int]:
    """Return a shortest loop through animal 0, in a graph from offspring to parents in which each reaches all."""
    from scipy.sparse import csgraph

    ancestors, reached_from = csgraph.breadth_first_order(graph, 0)
    is_offspring = graph[ancestors][:, [0]].toarray()
    path = [ancestors[is_offspring.argmax()]]
    while path[-1] != 0:
        path.append(reached_from[path[-1]])
    return path[::-1]


def _by_animal(parentage: Parentage, column: pl.Series) -> pl.Series:
    """Return a column of the pedigree's rows for each animal, and null for a parent without a row."""
    assert parentage.rows is not None
    return column.gather(parentage.rows).extend_constant(None, len(parentage.ids) - len(parentage.rows))


def _roles(parentage: Parentage) -> list[tuple[str, Codes]]:
    return [("sire", parentage.sire), ("maternal grandsire" if parentage.grandsires else "dam", parentage.dam)]


def births(parentage: Parentage, dates: pl.Series | None) -> Iterator[Fault]:
    """Yield the parents that were born after their offspring: by day where both have an ISO date, else by year."""
    if parentage.years is None or dates is None:
        return
    ids = parentage.ids
    years = parentage.years
    born = _by_animal(parentage, dates)
    digits = born.str.extract(r"^([0-9]{4}-?[0-9]{2}-?[0-9]{2})(?:$|[ T])").str.replace_all("-", "")
    days = digits.cast(pl.Int32).fill_null(0).to_numpy()  # as YYYYMMDD
    for role, parent in _roles(parentage):
        late = ((years[parent] > years) & (years > 0)) | ((days[parent] >= days) & (days > 0))
        for animal in np.flatnonzero(late & (parent >= 0) & (parent != np.arange(len(ids))))[:MOST_FAULTS].tolist():
            late_parent = int(parent[animal])
            yield Fault(
                "birth",
                str(ids[animal]),
                f"{parentage.name}, {parentage.where(animal)}: animal {ids[animal]} was born in {born[animal]}, but "
                f"its {role} {ids[late_parent]} in {born[late_parent]} ({parentage.where(late_parent)}). "
                f"Correct a date or the {role}.",
            )


def sexes(parentage: Parentage, column: pl.Series | None) -> Iterator[Fault]:
    """Yield the males that are dams and the females that are sires."""
    if column is None:
        return
    ids = parentage.ids
    sex = _by_animal(parentage, column).str.to_lowercase()
    codes = set(sex.drop_nulls().unique())
    if codes == {"0", "1"} or (codes and not codes & {*MALE, *FEMALE}):
        note(
            f"{parentage.name}: the codes {listing(sorted(codes))} in '{column.name}' tell no sex, so it is not "
            "checked. Use M and F."
        )
        return
    for role, parent in _roles(parentage):
        offspring = np.bincount(parent[parent >= 0], minlength=len(ids))
        wrong = sex.is_in(MALE if role == "dam" else FEMALE).fill_null(False).to_numpy()
        for animal in np.flatnonzero(wrong & (offspring > 0))[:MOST_FAULTS].tolist():
            yield Fault(
                "sex",
                str(ids[animal]),
                f"{parentage.name}, {parentage.where(animal)}: animal {ids[animal]} is "
                f"{'male' if role == 'dam' else 'female'}, but is the {role} of "
                f"{counted(offspring[animal], 'animal')}. "
                f"Correct its sex, or their {role}.",
            )
