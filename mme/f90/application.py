"""The parameter file of BLUPF90 itself, whose data are already numbered."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
import scipy.sparse as sp

from mme.arrays import Codes, Mask, Matrix, Sparse, Vector
from mme.errors import InputError, listing
from mme.f90.genotypes import checked_genotypes
from mme.f90.settings import Settings
from mme.f90.text import Columns, Line, ParameterFile, first_true, trait_names, weight_column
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
    residual: Matrix  # R₀
    residual_covariates: Matrix | None = None  # of the log of the residual variance
    pedigrees: dict[str, pl.DataFrame] = field(default_factory=dict)  # that were numbered, by the name of their file


def read_application(file: ParameterFile, settings: Settings) -> StatedModel:
    """Read a parameter file of BLUPF90, and the data, pedigrees and genotypes that it names."""
    path = file.path(file.value("DATAFILE"))
    (traits,) = file.value("NUMBER_OF_TRAITS").integers(1, least=1, most=MAX_TRAITS)
    (effect_count,) = file.value("NUMBER_OF_EFFECTS").integers(1, least=1)
    trait_positions = file.value("OBSERVATION(S)").integers(traits, least=1)
    weight_position = weight_column(file, traits)
    effects = _read_effects(file, effect_count, traits)
    residual = file.matrix("RANDOM_RESIDUAL", traits)
    groups = _read_groups(file, effects, traits)
    file.end()

    log_linear = settings.get("hetres_pos")
    log_linear_positions = log_linear.integers(least=1) if log_linear else []
    by_class = settings.get("hetres_int")
    class_position, class_count = by_class.integers(2, least=1) if by_class else (0, 0)
    effect_positions = [_position(name) for effect in effects for name in (*effect.classes, *effect.covariates) if name]
    data = Columns(path, [*trait_positions, weight_position, *log_linear_positions, class_position, *effect_positions])
    columns: dict[str, np.ndarray] = data.observations(trait_positions, weight_position, settings.number("missing", 0))
    columns |= _effect_columns(data, effects)
    if by_class:
        columns["class"] = data.levels(class_position, min(class_count, MAX_RESIDUAL_CLASSES), least=1)

    genomics = _read_genomics(file, settings, groups)
    title = f"BLUPF90 file {file.name}"
    source = NumberedSource((title,), trait_names(traits), pl.DataFrame(columns), effects, tuple(groups), genomics)
    if not log_linear_positions:
        return StatedModel(source, residual)
    return StatedModel(source, residual, np.column_stack([data.numbers(position) for position in log_linear_positions]))


def _read_effects(file: ParameterFile, count: int, traits: int) -> tuple[Effect, ...]:
    file.expect("EFFECTS:")
    effects = []
    for _ in range(count):
        line = file.line()
        effects.append(_effect(line, traits))
    if not effects[-1].levels:
        raise line.fault("an effect with 0 levels adds to the next one, and none follows. Give it levels.")
    return tuple(effects)


def _effect(line: Line, traits: int) -> Effect:
    """Read: a position for each trait, the number of levels, cross or cov, and any positions to nest a cov in."""
    if line.words[traits + 1 : traits + 2] not in (["cross"], ["cov"]):
        raise line.fault(
            f"an effect needs {traits} position(s), its number of levels, and cross or cov. Correct the line."
        )
    positions = line[:traits].integers()
    (levels,) = line[traits : traits + 1].integers(most=_MOST_LEVELS)
    if line.words[traits + 1] == "cross":
        return Effect(levels, column_names("V", positions), (None,) * traits)
    nests = line[traits + 2 :].integers(0, traits) or [0] * traits
    if levels > 1 and any(position and not nest for position, nest in zip(positions, nests, strict=True)):
        raise line.fault("a covariable with several levels needs the column that it is nested in, after cov.")
    nests = [nest if position else 0 for position, nest in zip(positions, nests, strict=True)]
    return Effect(levels, column_names("V", nests), column_names("x", positions))


def column_names(letter: str, positions: Sequence[int]) -> tuple[str | None, ...]:
    """Name columns of the data by their positions: V3 holds levels, and x4 a covariate. Position 0 is none."""
    return tuple(f"{letter}{position}" if position else None for position in positions)


def _position(column_name: str) -> int:
    return int(column_name[1:])


def _with_levels(effects: Sequence[Effect], index: int) -> int:
    """Return the effect whose equations an effect adds to: itself, or the next with levels if it has none."""
    while not effects[index].levels:
        index += 1
    return index


def _effect_columns(data: Columns, effects: Sequence[Effect]) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for index, effect in enumerate(effects):
        levels = effects[_with_levels(effects, index)].levels
        columns |= {name: data.levels(_position(name), levels) for name in set(effect.classes) if name}
        columns |= {name: data.numbers(_position(name)) for name in set(effect.covariates) if name}
    return columns


def _read_groups(file: ParameterFile, effects: Sequence[Effect], traits: int) -> list[Group]:
    groups: list[Group] = []
    while file.at("RANDOM_GROUP"):
        line = file.value("RANDOM_GROUP")
        numbers = line.integers(least=1, most=len(effects))
        members = tuple(dict.fromkeys(_with_levels(effects, number - 1) for number in numbers))
        in_another_group = any(set(members) & set(group.effects) for group in groups)
        if len({effects[member].levels for member in members}) > 1 or in_another_group:
            raise line.fault("a group's effects must have the same levels, and be in no other group. Correct the line.")
        groups.append(_read_group(file, members, effects[members[0]].levels, traits))
    return groups


def _read_group(file: ParameterFile, effects: tuple[int, ...], levels: int, traits: int) -> Group:
    """Read what follows RANDOM_GROUP."""
    type_line = file.value("RANDOM_TYPE")
    file_line = file.value("FILE")
    covariance = file.matrix("(CO)VARIANCES", traits * len(effects))
    kind = type_line.words[0]
    if kind in _PEDIGREES:
        table = Columns(file.path(file_line), (1, 2, 3, 4) if "upg" in kind else (1, 2, 3))
        return Group(effects, covariance, lineage=_lineage(table, kind, levels))
    if kind in _MATRICES:
        matrix = _symmetric_matrix(Columns(file.path(file_line), (1, 2, 3)), levels)
        inverse = matrix if kind == "user_file" else inverted(matrix, file_line.words[0])
        return Group(effects, covariance, inverse=inverse)
    if kind != "diagonal":
        raise type_line.fault(
            f"RANDOM_TYPE {kind} is not supported. Use {listing(['diagonal', *_PEDIGREES, *_MATRICES[:2]], 9)}."
        )
    return Group(effects, covariance)


def mendelian_of(kind: str, sire: Codes, dam: Codes, codes: Codes | None) -> Vector:
    """Return the Mendelian sampling variances, from which parents are known or from the pedigree's fourth column.

    That is 3 less the number of known parents for add_an_upg, and 1000 over the variance for add_an_upginb.
    """
    if codes is None:
        return 1 - (sire >= 0) / 4 - (dam >= 0) / (16 if kind == "add_sire" else 4)
    return (codes + 1) / 4 if kind == "add_an_upg" else 1000 / codes


def note_inbreeding(name: str, remedy: str) -> None:
    note(f"{name}: A-inverse ignores inbreeding, as in BLUPF90. {remedy}")


def _is_repeat(values: Codes) -> Mask:
    return ~pl.Series(values).is_first_distinct().to_numpy()


def _lineage(table: Columns, kind: str, levels: int) -> Lineage:
    """Check the lines of a numbered pedigree, and put them in the order of the levels."""
    animals = table.levels(1, levels, least=1) - 1
    sires = table.levels(2, levels) - 1
    dams = table.levels(3, levels) - 1
    row = first_true(_is_repeat(animals))
    if row is not None:
        raise table.fault(row, f"animal {animals[row] + 1} has a second line. Keep one.")
    has_groups = "upg" in kind
    codes = None
    if has_groups:
        codes = table.levels(4, 3 if kind == "add_an_upg" else _MOST_LEVELS, least=1)

    sire, dam, row_of = np.full((3, levels), -1, np.int32)
    sire[animals] = sires
    dam[animals] = dams
    row_of[animals] = np.arange(len(animals))
    mendelian = np.full(levels, np.nan)
    mendelian[animals] = mendelian_of(kind, sires, dams, codes)
    ids = pl.int_range(1, levels + 1, eager=True)
    sorted_or_refused(Parentage(table.name, ids, sire, dam, rows=row_of, line=table.where))

    parents = np.append(sires, dams)
    lineless = parents[(parents >= 0) & (row_of[parents] < 0)]
    if len(lineless) and not has_groups:
        note(f"{table.name}: parents without a line, such as {lineless[0] + 1}, act as fixed groups, as in BLUPF90.")
    if kind == "add_sire":
        note_inbreeding(table.name, "It has no other way.")
    elif kind != "add_an_upginb":
        note_inbreeding(table.name, "RANDOM_TYPE add_an_upginb allows for it.")
    return Lineage(sire, dam, mendelian, grandsires=kind == "add_sire", inbred=kind == "add_an_upginb")


def _symmetric_matrix(table: Columns, levels: int) -> Sparse:
    """Read lines of row, column and value, from either triangle."""
    rows = table.levels(1, levels, least=1).astype(np.int64) - 1
    columns = table.levels(2, levels, least=1).astype(np.int64) - 1
    low = np.minimum(rows, columns)
    high = np.maximum(rows, columns)
    row = first_true(_is_repeat(low * levels + high))
    if row is not None:
        raise table.fault(row, "this element is given twice. Give one triangle only.")
    triangle = sp.csr_array((table.numbers(3), (high, low)), (levels, levels))
    return sp.csr_array(triangle + sp.tril(triangle, -1).T)


def _read_genomics(file: ParameterFile, settings: Settings, groups: list[Group]) -> Genomics | None:
    """Read OPTION SNP_file, and give the animals' entry in `groups` the levels of the genotypes."""
    line = settings.get("SNP_file")
    if line is None:
        return None
    pedigrees = {i: group.lineage for i, group in enumerate(groups) if group.lineage and not group.lineage.grandsires}
    if len(pedigrees) != 1:
        raise line.fault(f"OPTION SNP_file needs one group with an animal pedigree, and there are {len(pedigrees)}.")
    index, pedigree = pedigrees.popitem()
    genotypes = read_genotypes(file.path(line))

    cross_reference = line[1:] if line.words[1:] else Line(line.place, [f"{line.words[0]}_XrefID"])
    table = Columns(file.path(cross_reference), [1])
    levels = table.levels(1, len(pedigree.sire), least=1) - 1
    if len(levels) != genotypes.shape[0]:
        raise InputError(
            f"{table.name} has {len(levels):,} lines, and {genotypes.name} {genotypes.shape[0]:,}. Give one for each."
        )
    row = first_true(_is_repeat(levels) | np.isnan(pedigree.mendelian[levels]))
    if row is not None:
        raise table.fault(row, f"level {levels[row] + 1} is repeated, or has no line in the pedigree. Correct it.")

    labels = pl.int_range(1, len(pedigree.sire) + 1, eager=True)
    genomics, passed_levels = checked_genotypes(file, settings, genotypes, levels, pedigree, labels)
    groups[index] = replace(groups[index], genotyped=passed_levels)
    return genomics
