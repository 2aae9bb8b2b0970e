"""RENUMF90's instruction file, whose data have text codes."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mme.arrays import Codes, Matrix
from mme.errors import InputError
from mme.f90.animals import Animals, PedigreeLines
from mme.f90.application import StatedModel
from mme.f90.genotypes import controlled
from mme.f90.settings import Settings
from mme.f90.text import Columns, Line, ParameterFile, weight_column
from mme.io.labels import factorise
from mme.model.sources.formulas import MAX_TRAITS
from mme.model.sources.numbered import Effect, Group, NumberedSource


@dataclass(frozen=True)
class _Instruction:
    """An EFFECT, with all that follows it."""

    classes: list[int]  # for each trait, or 0
    covariates: list[int]
    numeric: bool = False  # the codes are numbers, so that 01 is 1
    pedigree: PedigreeLines | None = None
    optional: tuple[str, ...] = ()
    slopes: tuple[int, ...] = ()
    covariances: tuple[Matrix, ...] = ()  # of the effect, and of any pe and mpe


def read_instructions(file: ParameterFile, settings: Settings) -> StatedModel:
    for name in ("hetres_pos", "hetres_int", "SNP_file"):
        if line := settings.get(name):
            raise line.fault(
                f"OPTION {name} refers to renumbered files. Give it in the renf90.par that RENUMF90 makes."
            )
    combined = []
    while file.at("COMBINE"):
        line = file.line()[1:]
        if len(numbers := (line if line.words else file.line()).integers(least=1)) < 2:
            raise line.fault("COMBINE needs the new column, then the columns to join.")
        combined.append(numbers)
    path, skip = file.path(file.value("DATAFILE")), _skipped(file)
    traits = file.value("TRAITS").integers(*range(1, MAX_TRAITS + 1), least=1)
    file.value("FIELDS_PASSED")
    weight, residual = weight_column(file, len(traits)), file.matrix("RESIDUAL_VARIANCE", len(traits))
    instructions = [_instruction(file, len(traits))]
    while file.at("EFFECT"):
        instructions.append(_instruction(file, len(traits)))
    file.end()
    wanted = {*traits, weight, *(c for own in instructions for c in (*own.classes, *own.covariates, *own.slopes))}
    for new, *parts in reversed(combined):
        wanted = wanted - {new} | set(parts)
    data = Columns(path, wanted, skip)
    for new, *parts in combined:
        data.text[new] = pl.select(pl.concat_str(data.text[part] for part in parts)).to_series()
    columns: dict[str, np.ndarray] = data.observations(traits, weight, settings.numbers("missing", 0)[0])
    columns |= {f"x{c}": data.numbers(c) for own in instructions for c in (*own.covariates, *own.slopes) if c}
    names = tuple(f"y{t + 1}" for t in range(len(traits)))
    stated = StatedModel(
        NumberedSource((f"RENUMF90 file {file.name}",), names, pl.DataFrame(columns), (), ()), residual
    )
    for instruction in instructions:
        stated = _with_effect(stated, instruction, data, file, settings)
    return stated


def _skipped(file: ParameterFile) -> int:
    return line.integers(1)[0] if (line := file.optional("SKIP_HEADER")) else 0


def _is_numeric(line: Line) -> bool:
    if line.words not in (["alpha"], ["numer"]):
        raise line.fault("the line should end in alpha or numer. Add one.")
    return line.words == ["numer"]


def _instruction(file: ParameterFile, count: int) -> _Instruction:
    line = file.value("EFFECT")
    if (kind := line.words[count : count + 1]) not in (["cross"], ["cov"]):
        raise line.fault(
            f"an effect needs {count} position(s), then cross alpha, cross numer or cov. Correct the line."
        )
    positions = line[:count].integers()
    if not any(positions):
        raise line.fault("no trait has this effect. Give a position, or remove it.")
    found = (
        _Instruction([0] * count, positions)
        if kind == ["cov"]
        else _Instruction(positions, [0] * count, _is_numeric(line[count + 1 :]))
    )
    if kind == ["cov"] and (nested := file.optional("NESTED")):
        classes = [own * bool(position) for own, position in zip(nested[:-1].integers(count), positions, strict=True)]
        if sum(map(bool, classes)) != sum(map(bool, positions)):
            raise nested.fault("each trait that has the covariable needs a column here.")
        found = replace(found, classes=classes, numeric=_is_numeric(nested[-1:]))
    if not (random := file.optional("RANDOM")):
        return found
    if not (animal := random.words[0] == "animal") and not random.words[0].startswith("diag"):
        raise random.fault(
            f"RANDOM {random.words[0]} is not supported. Use animal or diagonal; or add_sire, in a file for BLUPF90."
        )
    extra = file.optional("OPTIONAL") or random[:0]
    if set(extra.words) - ({"pe", "mat", "mpe"} if animal else set()):
        raise extra.fault("OPTIONAL takes pe, mat and mpe, after RANDOM animal. Correct the line.")
    if animal and len(set(found.classes) - {0}) != 1:
        raise line.fault("the animal's effect needs one column for all traits that have it.")
    pedigree, slopes = None, list[int]()
    if animal:
        pedigree = PedigreeLines.read(file, file.optional("FILE"), _skipped(file))
    if regression := file.optional("RANDOM_REGRESSION"):
        if regression.words != ["data"] or kind == ["cov"]:
            raise regression.fault(
                "only RANDOM_REGRESSION data, on a cross effect, is supported. Put the covariables in the data."
            )
        slopes = file.value("RR_POSITION").integers(least=1)
    size = count * max(len(slopes), 1)
    sizes = {"": size * (1 + ("mat" in extra.words))} | {
        f"_{own.upper()}": size for own in ("pe", "mpe") if own in extra.words
    }
    matrices = (
        file.matrix(keyword, n) if file.at(keyword := f"(CO)VARIANCES{ending}") else 0.1 + 0.9 * np.eye(n)
        for ending, n in sizes.items()
    )
    return replace(
        found, pedigree=pedigree, optional=tuple(extra.words), slopes=tuple(slopes), covariances=tuple(matrices)
    )


def _with_effect(
    stated: StatedModel, own: _Instruction, data: Columns, file: ParameterFile, settings: Settings
) -> StatedModel:
    """Add an instruction's effects: the animal's, then mat, pe and mpe, each one for every slope."""
    source, number = stated.source, len(stated.source.effects) + 1
    texts = {c: data.text[c] for c in dict.fromkeys(own.classes) if c}
    if own.numeric and not own.pedigree:
        texts = {c: pl.Series(data.numbers(c)).cast(pl.String).str.strip_suffix(".0") for c in texts}
    columns: dict[str, Codes] = {}
    labels, animals, genomics = None, None, source.genomics
    if own.pedigree:
        animals = Animals(file, own.pedigree, next(iter(texts.values())), settings.current)
        labels, codes = animals.labels, animals.recorded[None]
        columns[f"dam.{number}"] = np.append(animals.mother, -1)[animals.recorded] + 1
    elif texts:
        codes, labels = factorise(pl.concat(texts.values()))
    names = {c: f"{'id' if animals else f'V{c}'}.{number}" for c in texts}
    columns |= {names[c]: row + 1 for c, row in zip(texts, codes.reshape(len(texts), -1) if texts else (), strict=True)}

    def effects(maternal: bool) -> list[Effect]:
        classes = tuple((f"dam.{number}" if maternal else names[c]) if c else None for c in own.classes)
        each = [[slope * bool(c) for c in own.classes] for slope in own.slopes] or [own.covariates]
        size = 1 if labels is None else len(labels)
        return [Effect(size, classes, tuple(f"x{c}" if c else None for c in covariates), labels) for covariates in each]

    parts = [effects(False) + effects(True) * ("mat" in own.optional)]
    parts += [effects(name == "mpe") for name in ("pe", "mpe") if name in own.optional]
    starts = np.cumsum([number - 1, *map(len, parts)]).tolist()
    groups = [Group(tuple(range(*starts[i : i + 2])), matrix) for i, matrix in enumerate(own.covariances)]
    if animals:
        groups[0] = replace(groups[0], lineage=animals.lineage)
        stated = replace(stated, pedigrees=stated.pedigrees | {f"renadd{number:02d}.ped": animals.table()})
    if animals and animals.genotypes:
        if genomics:
            raise InputError(f"{file.name} has SNP_FILE twice. Keep one.")
        genomics, kept = controlled(
            file, settings, animals.genotypes, animals.genotyped, animals.lineage, animals.labels
        )
        groups[0] = replace(groups[0], genotyped=kept)
    added = (*source.effects, *(effect for part in parts for effect in part))
    records = source.records.with_columns(**columns)
    return replace(
        stated,
        source=replace(source, records=records, effects=added, groups=(*source.groups, *groups), genomics=genomics),
    )
