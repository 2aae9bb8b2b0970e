"""The whole command."""

import shlex
from pathlib import Path

from mme.arrays import Vector
from mme.errors import ModelError
from mme.f90 import residuals
from mme.f90.problem import Problem
from mme.f90.translate.records import RecordColumns
from mme.f90.translate.relatives import Relatives
from mme.f90.translate.tables import NewTables
from mme.f90.translate.terms import FixedTerm, Headings, RandomBars, fixed_part, fixed_terms
from mme.f90.translate.variances import variance_flags
from mme.model.formula.grammar import quoted
from mme.model.sources.numbered import Group
from mme.model.sources.outcomes import generalised_trait
from mme.options import OPTIONS, Options, run_options

_OF_THE_TRANSLATION = ("var", "variances", "out", "overwrite", "quiet")  # options that are not passed on


def command_for(problem: Problem, options: Options) -> str:
    """Return the command, and write any tables that it needs."""
    source = problem.stated.source
    folder = f"{Path(problem.file.name).stem}-tables" if options.out is None else options.out
    tables = NewTables(Path(folder).expanduser())
    columns = RecordColumns(problem.stated)
    traits = [columns.numbers(trait) for trait in source.traits]
    fixed = [fixed_terms(source, trait, columns) for trait in range(len(traits))]
    relatives = Relatives(problem, tables)
    random = _random_terms(problem, columns, relatives)
    weights, theta = _weights(problem, columns)
    classes = [columns.labels("class")] if "class" in source.records else []

    path, headings, missing = _records(problem, columns, traits, random, relatives, tables)
    trait_headings = [headings[trait] for trait in traits]
    command = "fit" if problem.mode.estimating else "blup"
    words = ["mme", command, path, *_formulas(trait_headings, fixed, random, headings), *relatives.flags]
    words += _repeated("--missing", missing)
    words += _repeated("--weights", [headings[name] for name in weights])
    words += _repeated("--residual-by", [headings[name] for name in classes])
    threshold_trait = generalised_trait(source.families)
    if threshold_trait is not None:
        words += ["--family", f"{trait_headings[threshold_trait]}=probit"]
    words += variance_flags(problem, random, trait_headings, headings, theta)
    words += _flags_of_the_run(problem, options, command)
    tables.write(problem.inputs, options.overwrite)
    return shlex.join(words)


def _repeated(flag: str, values: list[str]) -> list[str]:
    return [word for value in values for word in (flag, value)]


def _random_terms(problem: Problem, columns: RecordColumns, relatives: Relatives) -> list[RandomBars]:
    source = problem.stated.source
    terms: list[RandomBars] = []
    for index, group in enumerate(source.groups):
        bars = RandomBars.of(source, group, columns)
        earlier = (
            other for other, its_group in zip(terms, source.groups, strict=False) if _are_alike(its_group, group)
        )
        if any(other.sums == bars.sums for other in earlier):  # terms of one name would be one term
            bars = RandomBars.of(source, group, columns, apart=True)
        terms.append(relatives.related(index, bars))
    return terms


def _are_alike(first: Group, second: Group) -> bool:
    return (first.lineage is None) == (second.lineage is None)


def _weights(problem: Problem, columns: RecordColumns) -> tuple[list[str], Vector]:
    """Return the columns of weights, and θ. At given coefficients, OPTION hetres_pos is a matter of weights."""
    source = problem.stated.source
    if problem.residual_model is None:
        return [columns.numbers(name) for name in source.weight_columns], problem.theta
    if problem.mode.estimating:
        raise ModelError(
            "No flag estimates the residual model of OPTION hetres_pos. For classes of residuals use OPTION hetres_int."
        )
    weighted, estimate = residuals.at_given_coefficients(source, problem.residual_model, problem.theta)
    return [columns.add("weight", weighted.records["weight"])], estimate.theta


def _records(
    problem: Problem,
    columns: RecordColumns,
    traits: list[str],
    random: list[RandomBars],
    relatives: Relatives,
    tables: NewTables,
) -> tuple[str, Headings, list[str]]:
    """Return the file of records, its headings, and the values of --missing."""
    source = problem.stated.source
    code = f"{problem.settings.number('missing', 0):.15g}"
    codes = {trait: [code] for trait in traits}
    threshold_trait = generalised_trait(source.families)
    if threshold_trait is not None:
        codes[traits[threshold_trait]].append("0")
    animals = [name for bars in random if bars.structure in ("ped", "single_step") for name in bars.level_columns]
    dams = []
    table = columns.table()
    has_dams = relatives.pedigree and animals and "dam" in table and animals[0] != "dam"
    if has_dams and relatives.pedigree and relatives.pedigree.dams_of(table[animals[0]]).equals(table["dam"]):
        dams.append("dam")

    in_data_file = columns.in_data_file(codes, animals, dams)
    if in_data_file:
        headings, missing = in_data_file
        names = [*(bars.name(headings) for bars in random), *(headings[trait] for trait in traits)]
        if len(set(names)) == len(names):
            return str(problem.stated.data_path), headings, missing
    return tables.add("records", table), {name: name for name in table.columns}, []


def _formulas(
    traits: list[str], fixed: list[list[FixedTerm]], random: list[RandomBars], headings: Headings
) -> list[str]:
    """Return a formula for each trait, or one for all if they have the same model."""
    right_sides = []
    for trait, terms in enumerate(fixed):
        bars = (term.bar(trait, headings) for term in random)
        right_sides.append(" + ".join([*fixed_part(terms, headings), *filter(None, bars)]))
    if len(set(right_sides)) == 1:
        return [f"{' + '.join(map(quoted, traits))} ~ {right_sides[0]}"]
    return [f"{quoted(trait)} ~ {right_side}" for trait, right_side in zip(traits, right_sides, strict=True)]


def _flags_of_the_run(problem: Problem, options: Options, command: str) -> list[str]:
    """Pass on the user's flags that the command takes too."""
    values = {name: getattr(options, name) for name in run_options("blupf90") if name not in _OF_THE_TRANSLATION}
    if problem.wants_standard_errors:
        values["reliability"] = "exact"
    words = []
    for name, value in values.items():
        option = OPTIONS[name]
        if value != option.default and command in option.commands:
            words += [option.flag] if option.is_switch else [option.flag, str(value)]
    return words
