"""What a model is made from: formulas with their data, or a user's matrices. A source is plain data, and is saved."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Mask, Matrix
from mme.errors import FormulaError, InputError, ModelError, counted, listing, suggestion
from mme.io.missing import MissingCodes, check_named_columns, missing_texts
from mme.io.pedigree.reading import role_of
from mme.io.tables import Table, headings_read
from mme.model.coding import Factor, is_factor, numbers, present
from mme.model.design import Design, FixedEffects
from mme.model.fixed import fixed_effects
from mme.model.formula.grammar import Bar, Formula, Grouping, Variable, parse, quoted
from mme.model.formula.linear import compact_name
from mme.model.groups import with_group_columns
from mme.model.incidence import Observations
from mme.model.levels import Relatives, add_parents, genotyped, is_parent, known_levels
from mme.model.random import random_term
from mme.model.residual import Residual
from mme.model.sources.genomics import Genomics
from mme.model.sources.missing_codes import animal_columns, apply_to_animals, note_erased_levels
from mme.model.sources.suspects import note_codes_as_values
from mme.mpi import collectives
from mme.mpi.pedigrees import DividedPedigree
from mme.options import ModelOptions, texts
from mme.relationship.pedigree.pedigree import Pedigree
from mme.relationship.user_matrices import GivenMatrix, given_matrices
from mme.runtime.journal import note, stage

MAX_RESIDUAL_CLASSES = 200
MAX_TRAITS = 500


@dataclass(frozen=True)
class FormulaSource:
    formulas: tuple[str, ...]
    records: pl.DataFrame  # the columns that the model uses, as read
    pedigree: Pedigree | DividedPedigree | None
    matrices: dict[str, GivenMatrix]
    weights: str | tuple[str, ...] | None = None  # a column for all traits, or one for each
    residual_by: str | None = None
    drop_incomplete: bool = False
    missing: tuple[str, ...] = ()
    diagonal: tuple[str, ...] = ()
    inbreeding: bool = True
    random_groups: bool = False
    ids_as_written: bool = True  # see Relatives; a saved fit that does not say otherwise was made so
    genomics: Genomics | None = None

    @classmethod
    def read(cls, formulas: Any, records: Any, options: ModelOptions) -> tuple["FormulaSource", Design]:
        settings = {field.name: getattr(options, field.name) for field in fields(cls)[4:-2]}
        settings["ids_as_written"] = False
        settings |= {"missing": missing_texts(options.missing), "diagonal": tuple(map(str, texts(options.diagonal)))}
        settings["weights"] = tuple(options.weights) if isinstance(options.weights, list) else options.weights or None
        settings["residual_by"] = options.residual_by or None
        source = cls(
            tuple(formulas) if isinstance(formulas, list | tuple) else (formulas,), pl.DataFrame(), None, {}, **settings
        )
        source._parsed()  # a fault in a formula is told before any file is read
        with headings_read() as headings:
            with stage("read", "Reading the records"):
                table = source._open(records, "the table of records")
            source = source._with_relatives(options)
        check_named_columns(MissingCodes.read(source.missing), headings, options.pedigree is not None)
        with stage("design"):
            source._complete(table)
            source._note_suspects(table)
            design = source._design(table)
        return replace(source, records=table.loaded()), design

    def _with_relatives(self, options: ModelOptions) -> "FormulaSource":
        """Read the pedigree, genotypes and matrices that the terms need."""
        source, groupings = self, self._groupings()
        genomic = [grouping for grouping in groupings if grouping.needs_genotypes]
        for grouping in (own for own in groupings if collectives.divided() and own.structure not in (None, "ped")):
            raise InputError(f"{grouping.name} cannot be divided among MPI ranks. Run without mpiexec.")
        if genomic or any(grouping.needs_pedigree for grouping in groupings):
            source = replace(source, pedigree=_pedigree(options, source.missing))
        elif options.pedigree is not None:
            note("No term uses the pedigree. For an animal model write (1|ped(id)).")
        if genomic:
            assert not isinstance(source.pedigree, DividedPedigree)
            single_step = any(grouping.needs_pedigree for grouping in genomic)
            source = replace(
                source, genomics=Genomics.of(replace(options, missing=source.missing), source.pedigree, single_step)
            )
        elif options.genotypes is not None:
            note("No term uses the genotypes. Write (1|geno(id)) or (1|single_step(id)).")
        source = replace(source, matrices=given_matrices(options.matrix, options.inverse))
        for name in set(source.matrices) - {grouping.matrix for grouping in groupings}:
            note(f"No term uses the matrix {name}. Write (1|cov(id, {name})).")
        return source

    @property
    def _relatives(self) -> Relatives:
        animals = frozenset(
            column.casefold()
            for grouping in self._groupings()
            if grouping.needs_pedigree
            for column in grouping.columns
        )
        return Relatives(
            self.pedigree,
            self.matrices,
            self.inbreeding,
            self.random_groups,
            self.genomics,
            animals,
            self.ids_as_written,
        )

    def _note_suspects(self, table: Table) -> None:
        """Note levels that a missing code erased, and missing codes that pass for measurements."""
        responses = [response for formula in self._parsed() for response in formula.responses]
        variables = [variable for formula in self._parsed() for variable in formula.variables]
        traits = [name for response in responses for name in response.expression.names]
        factors = [column for grouping in self._groupings() for column in grouping.columns] + texts(self.residual_by)
        covariates = []
        for variable in variables:
            if is_factor(variable, table):
                factors += variable.expression.names
            else:
                covariates += variable.expression.names
        note_erased_levels(table, factors, traits[0])
        for name in dict.fromkeys((*traits, *covariates, *texts(self.weights))):
            note_codes_as_values(table.name, table.resolve(name), table.numbers(name), name in traits)

    def design(self) -> Design:
        return self._design(Table(self.records, "the table of records"))

    def with_responses(self, names: Sequence[str], values: Matrix) -> "FormulaSource":
        """Return the same model for other traits, given as (rows, traits) values."""
        formulas, left = [], iter(names)
        for formula in self._parsed():
            formulas.append(" + ".join(quoted(next(left)) for _ in formula.responses) + f" ~ {formula.right}")
        columns = (pl.Series(name, own, nan_to_null=True) for name, own in zip(names, values.T, strict=True))
        return replace(self, formulas=tuple(formulas), records=self.records.with_columns(columns))

    def predictors(self) -> set[str]:
        """Return the columns that the model uses other than as responses, in lower case."""
        names = [name for formula in self._parsed() for own in formula.variables for name in own.expression.names]
        names += [column for grouping in self._groupings() for column in grouping.columns]
        return {name.casefold() for name in (*names, *texts(self.weights), self.residual_by) if name}

    def _parsed(self) -> list[Formula]:
        if not self.formulas:
            raise FormulaError("There is no formula. Give one, such as 'y ~ x + (1|herd)'.")
        parsed = [parse(text) for text in self.formulas[: MAX_TRAITS + 1]]
        if sum(len(formula.responses) for formula in parsed) > MAX_TRAITS:
            raise FormulaError(f"The model has over {MAX_TRAITS} traits, the limit. For separate runs use --responses.")
        return parsed

    def _groupings(self) -> list[Grouping]:
        return [bar.grouping for formula in self._parsed() for bar in formula.random]

    def new_table(self, records: Any, role: str = "the new table") -> Table:
        """Open records to predict, which need only the columns that are then asked for."""
        return self._complete(self._open(records, role, partial=True))

    def _open(self, records: Any, role: str, partial: bool = False) -> Table:
        """Open a table and read, in one pass, the columns that the model names."""
        table = Table(records, role, self.missing, divided=True)
        variables = [variable for formula in self._parsed() for variable in (*formula.responses, *formula.variables)]
        labels = [
            column for own in self._groupings() for column in own.columns if table.has(column) or not is_parent(column)
        ]
        labels += [variable.expression.names[0] for variable in variables if variable.kind == "factor"]
        labels += [self.residual_by] if self.residual_by else []
        values = [name for variable in variables for name in variable.expression.names]
        wanted = [
            name for name in (*values, *labels, *texts(self.weights)) if name and (not partial or table.has(name))
        ]
        # A column with a code of its own is saved too, so that the options still fit the saved records.
        wanted += [name for name in table.names if name and table.missing.only_for(name)]
        table.id_columns = animal_columns(table, labels, self._groupings())
        table.load(wanted, set(labels) & set(wanted))
        return table

    def _complete(self, table: Table) -> Table:
        """Tell IDs from missing codes, and take from the pedigree the parents that a term needs."""
        apply_to_animals(table, self._groupings(), self._relatives)
        named = dict.fromkeys(column for grouping in self._groupings() for column in grouping.columns)
        animals = [own.columns[0] for own in self._groupings() if own.needs_pedigree and not is_parent(own.columns[0])]
        animals = [
            name for name in (*animals, *(name for name in table.names if role_of(name) == "id")) if table.has(name)
        ]
        for column in named:
            if is_parent(column) and not table.has(column) and animals and self.pedigree is not None:
                add_parents(table, column, animals[0], self.pedigree)
        return table

    def _design(self, table: Table) -> Design:
        models = [(response, formula) for formula in self._parsed() for response in formula.responses]
        traits = tuple(response.name for response, _ in models)
        if len(set(traits)) < len(traits):
            raise FormulaError(f"A trait has two formulas, among {listing(traits)}. Give each trait one.")
        responses = [numbers(response, table, slice(None)) for response, _ in models]
        weighted_models = zip(models, self._weight_columns(traits), strict=True)
        observed = np.column_stack([self._usable(*model, weight, table) for model, weight in weighted_models])
        in_use = observed.any(axis=1)
        used = slice(None) if in_use.all() else np.flatnonzero(in_use)
        observations = Observations.of(observed[used])
        y = responses[0][used] if len(traits) == 1 else np.column_stack(responses)[observed]
        fixed: list[FixedEffects] = []
        for t, (response, formula) in enumerate(models):
            if response in formula.variables:
                raise FormulaError(f"{response.name} stands on both sides of '{formula.text}'. Take it off the right.")
            # Traits with the same effects on the same records share one X.
            twins = [s for s in range(t) if models[s][1].fixed == formula.fixed]
            twins = [s for s in twins if np.array_equal(observed[:, s], observed[:, t])]
            rows = slice(None) if observed[:, t].all() else np.flatnonzero(observed[:, t])
            fixed.append(fixed[twins[0]] if twins else fixed_effects(formula.fixed, table, rows))
        bars: dict[str, list[tuple[int, Bar]]] = {}
        for t, (_, formula) in enumerate(models):
            for bar in formula.random:
                bars.setdefault(bar.grouping.name, []).append((t, bar))
        if "residual" in bars:
            raise FormulaError("A random term cannot be called residual, which is the last term's name. Rename it.")
        diagonal, relatives = set(map(compact_name, self.diagonal)), self._relatives
        for name in diagonal - set(map(compact_name, [*bars, "residual"])):
            raise InputError(
                f"The model has no term '{name}' to make diagonal. {suggestion(name, [*bars, 'residual'])}"
            )
        terms = [
            random_term(own, traits, table, used, observations, relatives, compact_name(name) in diagonal)
            for name, own in bars.items()
        ]
        classes, names = None, ["residual"]
        if isinstance(self.weights, tuple):
            weights = np.column_stack([table.numbers(column)[used] for column in self.weights])
        else:
            weights = table.numbers(self.weights)[used] if self.weights else None
        if self.residual_by:
            factor, classes = Factor.learn((self.residual_by,), table, used)
            if len(factor) > MAX_RESIDUAL_CLASSES:
                raise ModelError(
                    f"'{self.residual_by}' has {len(factor):,} levels; the limit is {MAX_RESIDUAL_CLASSES} residual "
                    "variances. Merge levels, or use --weights."
                )
            names = [f"residual[{level}]" for level in factor.labels]
        residual = Residual(traits, observed[used], weights, classes, names, "residual" in diagonal, observations)
        rows_used = observations.firsts[:-1] if len(traits) == 1 else np.arange(observations.records, dtype=np.int32)
        rows_used = observations.spread(rows_used if isinstance(used, slice) else used.astype(np.int32))
        design = Design(traits, y, rows_used, observations.trait, table.height, fixed, terms, residual)
        return with_group_columns(design)

    def _weight_columns(self, traits: Sequence[str]) -> Sequence[str | None]:
        if not isinstance(self.weights, tuple):
            return [self.weights] * len(traits)
        if len(self.weights) != len(traits):
            raise InputError(
                f"--weights names {len(self.weights)} columns ({listing(self.weights)}), but the model has "
                f"{counted(len(traits), 'trait')} ({listing(traits)}). Give one column, or one for each trait in "
                "their order."
            )
        return self.weights

    def _usable(self, response: Variable, formula: Formula, weight: str | None, table: Table) -> Mask:
        """Return the records that have all that a trait's model needs, with a note on the rest."""
        columns = [name for variable in (response, *formula.variables) for name in variable.expression.names]
        has = {name: present([name], table) for name in (*columns, weight, self.residual_by) if name}
        for variable in formula.variables:  # an unknown parent is no level of a fixed factor
            name = variable.expression.names[0] if variable.expression.names else ""
            if is_parent(name) and is_factor(variable, table):
                has[name] = has[name] & known_levels(table, Grouping(name, None, (name,)), name, self._relatives)
        if self.drop_incomplete:
            for bar in formula.random:
                for name in bar.grouping.columns:
                    has[name] = has.get(name, True) & known_levels(table, bar.grouping, name, self._relatives)
        for grouping in (bar.grouping for bar in formula.random if bar.grouping.structure == "geno" and self.genomics):
            assert self.genomics
            has[f"the genotype of {grouping.columns[0]}"] = genotyped(
                table, grouping.columns[0], self.genomics, self.ids_as_written
            )
        if weight:
            weights = table.numbers(weight)
            if (weights < 0).any():
                row = int((weights < 0).argmax())
                raise table.fault(row, f"the weight {weights[row]:g} is negative. Correct it or leave it empty.")
            has[weight] = weights > 0
        usable = np.logical_and.reduce(list(has.values()))
        if dropped := collectives.total(len(usable) - np.count_nonzero(usable)):
            lacking = {name: collectives.total(np.count_nonzero(~own)) for name, own in has.items()}
            causes, height = (
                listing(f"{name} in {n:,}" for name, n in lacking.items() if n),
                collectives.total(table.height),
            )
            if dropped == height:
                raise InputError(f"{table.name}: no record of {response.name} is left. Values are missing: {causes}.")
            note(
                f"{counted(dropped, 'record')} of {height:,} dropped from {response.name} for missing values: {causes}."
            )
        return usable


def _pedigree(options: ModelOptions, missing: tuple[str, ...]) -> Pedigree | DividedPedigree | None:
    pedigree = options.pedigree
    if isinstance(pedigree, Pedigree) and (options.groups or options.group_years):
        raise InputError("The pedigree is already read. Give groups or group_years to Pedigree() itself.")
    if isinstance(pedigree, Pedigree) and options.pedigree_columns is not None:
        raise InputError("The pedigree is already read. Give columns to Pedigree() itself.")
    columns = {} if options.pedigree_columns is None else {"columns": options.pedigree_columns}
    if pedigree is not None and collectives.divided():
        settings = (options.groups, options.group_years, options.inbreeding, options.random_groups)
        pedigree = DividedPedigree(pedigree, missing, *settings, **columns)
    elif pedigree is not None and not isinstance(pedigree, Pedigree):
        pedigree = Pedigree(
            pedigree, missing=missing, groups=options.groups, group_years=options.group_years, **columns
        )
    if options.random_groups and pedigree is not None and not pedigree.groups:
        raise InputError("--random-groups needs groups. Name them with --groups, or make them with --group-years.")
    return pedigree
