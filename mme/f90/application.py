"""The parameter file of BLUPF90 itself, whose data are already numbered."""

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Codes, Matrix, Sparse, Vector
from mme.errors import InputError, listing
from mme.f90.genotypes import controlled
from mme.f90.settings import Settings
from mme.f90.text import Columns, Line, ParameterFile, weight_column
from mme.io.genotypes.files import read_genotypes
from mme.io.pedigree.parentage import Parentage
from mme.model.sources.formula_design import MAX_RESIDUAL_CLASSES
from mme.model.sources.formulas import MAX_TRAITS
from mme.model.sources.genomics import Genomics
from mme.model.sources.numbered import Effect, Group, Lineage, NumberedSource
from mme.relationship.pedigree.pedigree import sorted_or_refused
from mme.relationship.user_matrices import inverted
from mme.runtime.journal import note

_PEDIGREES = ("add_animal", "add_sire", "add_an_upg", "add_an_upginb")
_MATRICES = ("user_file", "user_file_inv", "user_file_i")
_MOST_LEVELS = 2**31 - 2


@dataclass(frozen=True)
class StatedModel:
    """What a parameter file states."""

    source: NumberedSource
    residual: Matrix
    covariates: Matrix | None = None  # of the log of the residual variance
    pedigrees: dict[str, pl.DataFrame] = field(default_factory=dict)  # that were numbered, by the name of their file


def read_application(file: ParameterFile, settings: Settings) -> StatedModel:
    path, (count,) = (
        file.path(file.value("DATAFILE")),
        file.value("NUMBER_OF_TRAITS").integers(1, least=1, most=MAX_TRAITS),
    )
    (lines,), traits = (
        file.value("NUMBER_OF_EFFECTS").integers(1, least=1),
        file.value("OBSERVATION(S)").integers(count, least=1),
    )
    weight, _ = weight_column(file, count), file.expect("EFFECTS:")
    effects = [_effect(last := file.line(), count) for _ in range(lines)]
    if not effects[-1].levels:
        raise last.fault("an effect with 0 levels adds to the next one, and none follows. Give it levels.")
    # An effect without levels has those of the next.
    owners = [next(j for j in range(i, lines) if effects[j].levels) for i in range(lines)]
    residual, groups = file.matrix("RANDOM_RESIDUAL", count), list[Group]()
    while file.at("RANDOM_GROUP"):
        line = file.value("RANDOM_GROUP")
        own = tuple(dict.fromkeys(owners[number - 1] for number in line.integers(least=1, most=lines)))
        if len({effects[i].levels for i in own}) > 1 or any(set(own) & set(group.effects) for group in groups):
            raise line.fault("a group's effects must have the same levels, and be in no other group. Correct the line.")
        groups.append(_group(file, own, effects[own[0]].levels, count))
    file.end()
    log_linear, classes = settings.get("hetres_pos"), settings.get("hetres_int")
    positions, by = (
        log_linear.integers(least=1) if log_linear else [],
        classes.integers(2, least=1) if classes else [0, 0],
    )
    named = [name for effect in effects for name in (*effect.classes, *effect.covariates) if name]
    data = Columns(path, [*traits, weight, *positions, by[0], *(int(name[1:]) for name in named)])
    columns: dict[str, np.ndarray] = data.observations(traits, weight, settings.numbers("missing", 0)[0])
    for effect, owner in zip(effects, owners, strict=True):
        columns |= {name: data.levels(int(name[1:]), effects[owner].levels) for name in set(effect.classes) if name}
        columns |= {name: data.numbers(int(name[1:])) for name in set(effect.covariates) if name}
    if classes:
        columns["class"] = data.levels(by[0], min(by[1], MAX_RESIDUAL_CLASSES), 1)
    genomics = _genomics(file, settings, groups)
    names = tuple(f"y{t + 1}" for t in range(count))
    source = NumberedSource(
        (f"BLUPF90 file {file.name}",), names, pl.DataFrame(columns), tuple(effects), tuple(groups), genomics
    )
    return StatedModel(source, residual, np.column_stack([data.numbers(c) for c in positions]) if positions else None)


def _effect(line: Line, count: int) -> Effect:
    if line.words[count + 1 : count + 2] not in (["cross"], ["cov"]):
        raise line.fault(
            f"an effect needs {count} position(s), its number of levels, and cross or cov. Correct the line."
        )
    positions, (levels,) = line[:count].integers(), line[count : count + 1].integers(most=_MOST_LEVELS)
    if line.words[count + 1] == "cross":
        return Effect(levels, tuple(f"V{own}" if own else None for own in positions), (None,) * count)
    nested = line[count + 2 :].integers(0, count) or [0] * count
    if levels > 1 and any(own and not nest for own, nest in zip(positions, nested, strict=True)):
        raise line.fault("a covariable with several levels needs the column that it is nested in, after cov.")
    classes = tuple(f"V{nest}" if own and nest else None for own, nest in zip(positions, nested, strict=True))
    return Effect(levels, classes, tuple(f"x{own}" if own else None for own in positions))


def _group(file: ParameterFile, effects: tuple[int, ...], levels: int, count: int) -> Group:
    line, name = file.value("RANDOM_TYPE"), file.value("FILE")
    group, kind = Group(effects, file.matrix("(CO)VARIANCES", count * len(effects))), line.words[0]
    if kind in _PEDIGREES:
        table = Columns(file.path(name), range(1, 5 if "upg" in kind else 4))
        return replace(group, lineage=_lineage(table, kind, levels))
    if kind in _MATRICES:
        matrix = _matrix(Columns(file.path(name), (1, 2, 3)), levels)
        return replace(group, inverse=matrix if kind == "user_file" else inverted(matrix, name.words[0]))
    if kind != "diagonal":
        raise line.fault(
            f"RANDOM_TYPE {kind} is not supported. Use {listing(['diagonal', *_PEDIGREES, *_MATRICES[:2]], 9)}."
        )
    return group


def mendelian_of(kind: str, sire: Codes, dam: Codes, codes: Codes | None) -> Vector:
    """Return 1/b, from which parents are known or from the fourth column."""
    if codes is None:
        return 1 - (sire >= 0) / 4 - (dam >= 0) / (16 if kind == "add_sire" else 4)
    return (codes + 1) / 4 if kind == "add_an_upg" else 1000 / codes


def note_inbreeding(name: str, remedy: str) -> None:
    note(f"{name}: A-inverse ignores inbreeding, as in BLUPF90. {remedy}")


def _lineage(table: Columns, kind: str, levels: int) -> Lineage:
    animals, sires, dams = (table.levels(column, levels, int(column == 1)) - 1 for column in (1, 2, 3))
    for row in (~pl.Series(animals).is_first_distinct()).arg_true()[:1]:
        raise table.fault(row, f"animal {animals[row] + 1} has a second line. Keep one.")
    codes = table.levels(4, 3 if kind == "add_an_upg" else _MOST_LEVELS, 1) if "upg" in kind else None
    (sire, dam, rows), mendelian = np.full((3, levels), -1, np.int32), np.full(levels, np.nan)
    sire[animals], dam[animals], rows[animals] = sires, dams, np.arange(len(animals))
    mendelian[animals] = mendelian_of(kind, sires, dams, codes)
    sorted_or_refused(
        Parentage(table.name, pl.int_range(1, levels + 1, eager=True), sire, dam, rows=rows, line=table.where)
    )
    parents = np.append(sires, dams)
    if "upg" not in kind and len(lineless := parents[(parents >= 0) & (rows[parents] < 0)]):
        note(f"{table.name}: parents without a line, such as {lineless[0] + 1}, act as fixed groups, as in BLUPF90.")
    if kind != "add_an_upginb":
        note_inbreeding(
            table.name, "RANDOM_TYPE add_an_upginb allows for it." if kind != "add_sire" else "It has no other way."
        )
    return Lineage(sire, dam, mendelian, kind == "add_sire", kind == "add_an_upginb")


def _matrix(table: Columns, levels: int) -> Sparse:
    rows, columns = (table.levels(column, levels, 1).astype(np.int64) - 1 for column in (1, 2))
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    for row in (~pl.Series(low * levels + high).is_first_distinct()).arg_true()[:1]:
        raise table.fault(row, "this element is given twice. Give one triangle only.")
    triangle = sp.csr_array((table.numbers(3), (high, low)), (levels, levels))
    return sp.csr_array(triangle + sp.tril(triangle, -1).T)


def _genomics(file: ParameterFile, settings: Settings, groups: list[Group]) -> Genomics | None:
    """Read OPTION SNP_file, and give the animals' group the levels of the genotypes."""
    if (line := settings.get("SNP_file")) is None:
        return None
    animal = [(i, group.lineage) for i, group in enumerate(groups) if group.lineage and not group.lineage.grandsires]
    if len(animal) != 1:
        raise line.fault(f"OPTION SNP_file needs one group with an animal pedigree, and there are {len(animal)}.")
    (index, pedigree), genotypes = animal[0], read_genotypes(file.path(line))
    table = Columns(file.path(line[1:] if line.words[1:] else Line(line.place, [f"{line.words[0]}_XrefID"])), [1])
    levels = table.levels(1, len(pedigree.sire), 1) - 1
    if len(levels) != genotypes.shape[0]:
        raise InputError(
            f"{table.name} has {len(levels):,} lines, and {genotypes.name} {genotypes.shape[0]:,}. Give one for each."
        )
    for row in np.flatnonzero(~pl.Series(levels).is_first_distinct().to_numpy() | np.isnan(pedigree.mendelian[levels]))[
        :1
    ].tolist():
        raise table.fault(row, f"level {levels[row] + 1} is repeated, or has no line in the pedigree. Correct it.")
    labels = pl.int_range(1, len(pedigree.sire) + 1, eager=True)
    genomics, kept = controlled(file, settings, genotypes, levels, pedigree, labels)
    groups[index] = replace(groups[index], genotyped=kept)
    return genomics
