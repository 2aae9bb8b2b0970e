"""RENUMF90's instruction file, whose data have text codes."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mme.arrays import Codes, Matrix
from mme.errors import InputError
from mme.f90.animals import Animals, PedigreeLines
from mme.f90.application import StatedModel, column_names
from mme.f90.genotypes import checked_genotypes
from mme.f90.settings import Settings
from mme.f90.text import Columns, Line, ParameterFile, trait_names, weight_column
from mme.io.labels import factorise
from mme.model.sources.formulas import MAX_TRAITS
from mme.model.sources.numbered import Effect, Group, NumberedSource


@dataclass(frozen=True)
class _Instruction:
    """An EFFECT, with all that follows it. Columns are given by their positions in the data."""

    classes: list[int]  # for each trait, or 0
    covariates: list[int]  # likewise
    numeric: bool = False  # the codes are numbers, so that 01 is 1
    pedigree: PedigreeLines | None = None
    optional: tuple[str, ...] = ()  # any of pe, mat and mpe
    slopes: tuple[int, ...] = ()  # the covariates of a random regression
    covariances: tuple[Matrix, ...] = ()  # of the effect, and of any pe and mpe; none for a fixed effect

    @property
    def environmental(self) -> list[str]:
        """Those of pe and mpe that it has, each of which is a random group of its own."""
        return [name for name in ("pe", "mpe") if name in self.optional]


@dataclass(frozen=True)
class _NumberedLevels:
    """An instruction's levels, numbered from 1."""

    labels: pl.Series | None  # None for a covariate that is not nested
    columns: dict[str, Codes]  # to add to the records
    name_at: dict[int, str]  # the new column for each position in the data
    dam_column: str | None = None


def read_instructions(file: ParameterFile, settings: Settings) -> StatedModel:
    """Read an instruction file of RENUMF90 and the files that it names, and number their levels as it would."""
    for name in ("hetres_pos", "hetres_int", "SNP_file"):
        line = settings.get(name)
        if line:
            raise line.fault(
                f"OPTION {name} refers to renumbered files. Give it in the renf90.par that RENUMF90 makes."
            )
    combinations = _read_combinations(file)
    path = file.path(file.value("DATAFILE"))
    header_lines = _read_skip_header(file)
    trait_positions = file.value("TRAITS").integers(*range(1, MAX_TRAITS + 1), least=1)
    traits = len(trait_positions)
    file.value("FIELDS_PASSED")
    weight_position = weight_column(file, traits)
    residual = file.matrix("RESIDUAL_VARIANCE", traits)
    instructions = [_read_instruction(file, traits)]
    while file.at("EFFECT"):
        instructions.append(_read_instruction(file, traits))
    file.end()

    class_positions = [position for effect in instructions for position in effect.classes]
    covariate_positions = [position for effect in instructions for position in (*effect.covariates, *effect.slopes)]
    wanted = {*trait_positions, weight_position, *class_positions, *covariate_positions}
    for combined, *parts in reversed(combinations):
        wanted = (wanted - {combined}) | set(parts)
    data = Columns(path, wanted, header_lines)
    for combined, *parts in combinations:
        data.text[combined] = pl.select(pl.concat_str(data.text[part] for part in parts)).to_series()
    columns = data.observations(trait_positions, weight_position, settings.number("missing", 0))
    columns |= {f"x{position}": data.numbers(position) for position in covariate_positions if position}

    source = NumberedSource((f"RENUMF90 file {file.name}",), trait_names(traits), pl.DataFrame(columns), (), ())
    stated = StatedModel(source, residual)
    for instruction in instructions:
        stated = _with_instruction(stated, instruction, data, file, settings)
    return stated


def _read_combinations(file: ParameterFile) -> list[list[int]]:
    """Return, for each COMBINE, the new column and then those that it joins."""
    combinations = []
    while file.at("COMBINE"):
        line = file.line()[1:]
        positions = (line if line.words else file.line()).integers(least=1)
        if len(positions) < 2:
            raise line.fault("COMBINE needs the new column, then the columns to join.")
        combinations.append(positions)
    return combinations


def _read_skip_header(file: ParameterFile) -> int:
    line = file.optional("SKIP_HEADER")
    return line.integers(1)[0] if line else 0


def _is_numeric(line: Line) -> bool:
    if line.words not in (["alpha"], ["numer"]):
        raise line.fault("the line should end in alpha or numer. Add one.")
    return line.words == ["numer"]


def _read_instruction(file: ParameterFile, traits: int) -> _Instruction:
    line = file.value("EFFECT")
    kind = line.words[traits : traits + 1]
    if kind not in (["cross"], ["cov"]):
        raise line.fault(
            f"an effect needs {traits} position(s), then cross alpha, cross numer or cov. Correct the line."
        )
    positions = line[:traits].integers()
    if not any(positions):
        raise line.fault("no trait has this effect. Give a position, or remove it.")
    if kind == ["cross"]:
        instruction = _Instruction(positions, [0] * traits, _is_numeric(line[traits + 1 :]))
    else:
        instruction = _read_covariate(file, positions)
    random = file.optional("RANDOM")
    return _read_random(file, instruction, line, random) if random else instruction


def _read_covariate(file: ParameterFile, positions: list[int]) -> _Instruction:
    nested = file.optional("NESTED")
    if not nested:
        return _Instruction([0] * len(positions), positions)
    nests = nested[:-1].integers(len(positions))
    if any(position and not nest for position, nest in zip(positions, nests, strict=True)):
        raise nested.fault("each trait that has the covariable needs a column here.")
    classes = [nest if position else 0 for position, nest in zip(positions, nests, strict=True)]
    return _Instruction(classes, positions, _is_numeric(nested[-1:]))


def _read_random(file: ParameterFile, instruction: _Instruction, effect_line: Line, random: Line) -> _Instruction:
    """Read all that follows RANDOM."""
    is_animal = random.words[0] == "animal"
    if not is_animal and not random.words[0].startswith("diag"):
        raise random.fault(
            f"RANDOM {random.words[0]} is not supported. Use animal or diagonal; or add_sire, in a file for BLUPF90."
        )
    optional = file.optional("OPTIONAL")
    if optional:
        allowed = {"pe", "mat", "mpe"} if is_animal else set()
        if set(optional.words) - allowed:
            raise optional.fault("OPTIONAL takes pe, mat and mpe, after RANDOM animal. Correct the line.")
        instruction = replace(instruction, optional=tuple(optional.words))
    if is_animal:
        if len(set(instruction.classes) - {0}) != 1:
            raise effect_line.fault("the animal's effect needs one column for all traits that have it.")
        pedigree_file = file.optional("FILE")
        header_lines = _read_skip_header(file)
        instruction = replace(instruction, pedigree=PedigreeLines.read(file, pedigree_file, header_lines))
    regression = file.optional("RANDOM_REGRESSION")
    if regression:
        if regression.words != ["data"] or any(instruction.covariates):
            raise regression.fault(
                "only RANDOM_REGRESSION data, on a cross effect, is supported. Put the covariables in the data."
            )
        instruction = replace(instruction, slopes=tuple(file.value("RR_POSITION").integers(least=1)))

    size = len(instruction.classes) * max(len(instruction.slopes), 1)
    covariances = [_read_covariance(file, "(CO)VARIANCES", 2 * size if "mat" in instruction.optional else size)]
    for name in instruction.environmental:
        covariances.append(_read_covariance(file, f"(CO)VARIANCES_{name.upper()}", size))
    return replace(instruction, covariances=tuple(covariances))


def _read_covariance(file: ParameterFile, keyword: str, size: int) -> Matrix:
    """Read a matrix, or return RENUMF90's default: variances of 1, and covariances of 0.1."""
    return file.matrix(keyword, size) if file.at(keyword) else 0.1 + 0.9 * np.eye(size)


def _with_instruction(
    stated: StatedModel, instruction: _Instruction, data: Columns, file: ParameterFile, settings: Settings
) -> StatedModel:
    """Add an instruction's effects: the animal's, then mat, pe and mpe, each one for every slope."""
    source = stated.source
    number = len(source.effects) + 1
    animals = None
    if instruction.pedigree:
        position = max(instruction.classes)  # the same for all traits that have it
        animals = Animals(file, instruction.pedigree, data.text[position], settings.current)
        levels = _animal_levels(animals, position, number)
    else:
        levels = _factor_levels(instruction, data, number)

    first_group = _effects(instruction, levels, maternal=False)
    if "mat" in instruction.optional:
        first_group += _effects(instruction, levels, maternal=True)
    later_groups = [_effects(instruction, levels, maternal=name == "mpe") for name in instruction.environmental]
    effects = list(source.effects)
    groups = []
    for place, members in enumerate([first_group, *later_groups]):
        if instruction.covariances:
            indices = tuple(range(len(effects), len(effects) + len(members)))
            groups.append(Group(indices, instruction.covariances[place]))
        effects += members

    genomics = source.genomics
    if animals:
        groups[0] = replace(groups[0], lineage=animals.lineage)
        stated = replace(stated, pedigrees=stated.pedigrees | {f"renadd{number:02d}.ped": animals.table()})
    if animals and animals.genotypes:
        if genomics:
            raise InputError(f"{file.name} has SNP_FILE twice. Keep one.")
        genomics, passed_levels = checked_genotypes(
            file, settings, animals.genotypes, animals.genotyped, animals.lineage, animals.labels
        )
        groups[0] = replace(groups[0], genotyped=passed_levels)
    source = replace(
        source,
        records=source.records.with_columns(**levels.columns),
        effects=tuple(effects),
        groups=(*source.groups, *groups),
        genomics=genomics,
    )
    return replace(stated, source=source)


def _animal_levels(animals: Animals, position: int, number: int) -> _NumberedLevels:
    """Number the recorded animals, and the dams that reared them. `number` is the effect's."""
    dams = np.append(animals.rearing_dam, -1)[animals.recorded]  # an unknown animal has an unknown dam
    columns = {f"dam.{number}": dams + 1, f"id.{number}": animals.recorded + 1}
    return _NumberedLevels(animals.labels, columns, {position: f"id.{number}"}, f"dam.{number}")


def _factor_levels(instruction: _Instruction, data: Columns, number: int) -> _NumberedLevels:
    """Number the codes of a factor, alike in the columns of all the traits."""
    positions = [position for position in dict.fromkeys(instruction.classes) if position]
    if not positions:
        return _NumberedLevels(None, {}, {})
    if instruction.numeric:
        texts = [pl.Series(data.numbers(position)).cast(pl.String).str.strip_suffix(".0") for position in positions]
    else:
        texts = [data.text[position] for position in positions]
    codes, labels = factorise(pl.concat(texts))
    name_at = {position: f"V{position}.{number}" for position in positions}
    columns = dict(zip(name_at.values(), codes.reshape(len(positions), -1) + 1, strict=True))
    return _NumberedLevels(labels, columns, name_at)


def _effects(instruction: _Instruction, levels: _NumberedLevels, maternal: bool) -> list[Effect]:
    """Return an effect for each slope of a random regression, or else the one effect."""
    name_at = dict.fromkeys(levels.name_at, levels.dam_column) if maternal else levels.name_at
    classes = tuple(name_at.get(position) for position in instruction.classes)
    size = 1 if levels.labels is None else len(levels.labels)
    by_slope = [[slope if position else 0 for position in instruction.classes] for slope in instruction.slopes]
    return [
        Effect(size, classes, column_names("x", covariates), levels.labels)
        for covariates in by_slope or [instruction.covariates]
    ]
