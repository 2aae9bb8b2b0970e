"""A model given as formulas: reading the records, pedigree, genotypes and matrices that they name."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from mme.arrays import Matrix
from mme.errors import FormulaError, InputError
from mme.io.headings import role_of
from mme.io.missing import MissingCodes, check_named_columns, missing_texts
from mme.io.tables import Table, headings_read
from mme.model.contrasts import is_factor
from mme.model.design import Design
from mme.model.formula.arithmetic import OF_ANIMALS
from mme.model.formula.dot import with_dots_expanded
from mme.model.formula.grammar import Formula, Grouping, Variable, parse, quoted
from mme.model.learning import learnt
from mme.model.level_labels import Relatives, add_parents, is_parent
from mme.model.levels import can_be_divided
from mme.model.sources.formula_design import DesignBuilder
from mme.model.sources.genomics import Genomics
from mme.model.sources.group_model import (
    GroupModel,
    at_half,
    check_group_options,
    estimates_gamma,
    has_metafounders,
    read_group_model,
)
from mme.model.sources.missing_codes import animal_columns, apply_to_animals, note_erased_levels
from mme.model.sources.outcomes import OutcomeColumn, categories_of, families_of, generalised_trait
from mme.model.sources.pedigrees import read_pedigree
from mme.model.sources.suspects import note_codes_as_values
from mme.model.structures.options import StructureOptions
from mme.mpi import collectives
from mme.mpi.pedigrees import DividedPedigree
from mme.options import ModelOptions, texts
from mme.relationship.pedigree.pedigree import Pedigree
from mme.relationship.user_matrices import GivenMatrix, given_matrices
from mme.runtime.journal import note, stage

MAX_TRAITS = 500


@dataclass(frozen=True)
class FormulaSource:
    """Formulas with their data and options. It is plain data, so it is saved, and a design is rebuilt from it."""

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
    group_model: GroupModel | None = None
    genomics: Genomics | None = None
    families: tuple[str, ...] | None = None  # of each trait, unless all are linear
    trials: str | None = None
    categories: tuple[str, ...] | None = None
    structure: tuple[str, ...] | None = None  # TERM=fa(2)
    residual: str | None = None  # ar1(row):ar1(col)
    nugget: bool | None = None

    @classmethod
    def read(cls, formulas: Any, records: Any, options: ModelOptions) -> tuple["FormulaSource", Design]:
        """Read all that a user's formulas need, and return it with its design."""
        source = cls(
            formulas=tuple(formulas) if isinstance(formulas, list | tuple) else (formulas,),
            records=pl.DataFrame(),
            pedigree=None,
            matrices={},
            weights=_weight_columns(options.weights),
            residual_by=options.residual_by or None,
            drop_incomplete=options.drop_incomplete,
            missing=missing_texts(options.missing),
            diagonal=tuple(map(str, texts(options.diagonal))),
            inbreeding=options.inbreeding,
            random_groups=options.random_groups or has_metafounders(options),
            ids_as_written=False,
            trials=options.trials or None,
            categories=categories_of(options.categories),
            structure=tuple(map(str, texts(options.structure))) or None,
            residual=options.residual or None,
            nugget=options.nugget or None,
        )
        source._groupings()  # a fault in a formula is told before any file is read
        traits = [response.name for response in source._responses()]
        source = replace(source, families=families_of(options.family, traits))
        with headings_read() as headings:
            with stage("read", "Reading the records"):
                table = Table(records, "the table of records", source.missing, divided=True)
                source = source._with_headings([name for name in table.names if name])
                source._load(table)
            source = source._with_relatives(options, table)
        check_named_columns(MissingCodes.read(source.missing), headings, options.pedigree is not None)
        with stage("design"):
            source._complete(table)
            source._note_suspects(table)
            design = source._design(table)
        return replace(source, records=table.loaded()), design

    def design(self) -> Design:
        return self._design(Table(self.records, "the table of records"))

    def with_responses(self, names: Sequence[str], values: Matrix) -> "FormulaSource":
        """Return the same model for other traits, given as (rows, traits) values."""
        formulas = []
        new_names = iter(names)
        for formula in self._parsed():
            left = " + ".join(quoted(next(new_names)) for _ in formula.responses)
            formulas.append(f"{left} ~ {formula.right}")
        columns = [pl.Series(name, column, nan_to_null=True) for name, column in zip(names, values.T, strict=True)]
        return replace(self, formulas=tuple(formulas), records=self.records.with_columns(columns))

    def predictors(self) -> set[str]:
        """Return the columns that the model uses other than as responses, in lower case."""
        names = [name for variable in self._variables() for name in variable.expression.names]
        names += self._grouping_columns()
        return {name.casefold() for name in (*names, *texts(self.weights), self.residual_by, self.trials) if name}

    def new_table(self, records: Any, role: str = "the new table") -> Table:
        """Open records to predict, which need only the columns that are then asked for."""
        table = Table(records, role, self.missing, divided=True)
        self._load(table, partial=True)
        self._complete(table)
        return table

    def _parsed(self) -> list[Formula]:
        if not self.formulas:
            raise FormulaError("There is no formula. Give one, such as 'y ~ x + (1|herd)'.")
        parsed = [parse(text, self.records.columns or None) for text in self.formulas[: MAX_TRAITS + 1]]
        if sum(len(formula.responses) for formula in parsed) > MAX_TRAITS:
            raise FormulaError(f"The model has over {MAX_TRAITS} traits, the limit. For separate runs use --responses.")
        return parsed

    def _with_headings(self, headings: list[str]) -> "FormulaSource":
        """Tell the formulas the columns of the records, on which `.` and `pi` depend, before those are read."""
        formulas = with_dots_expanded(self.formulas, headings)
        # A table of a million responses would be slow to make, and one heading shows that they are known.
        telling = [*headings[:1], *(name for name in headings if name.strip().casefold() == "pi")]
        return replace(self, formulas=formulas, records=pl.DataFrame(schema=dict.fromkeys(telling, pl.Null)))

    def _responses(self) -> list[Variable]:
        return [response for formula in self._parsed() for response in formula.responses]

    def _variables(self) -> list[Variable]:
        """Return the variables right of the ~, but for the groupings."""
        return [variable for formula in self._parsed() for variable in formula.variables]

    def _groupings(self) -> list[Grouping]:
        """Return what stands right of each bar, and the grid of a correlated residual."""
        groupings = [bar.grouping for formula in self._parsed() for bar in formula.random]
        grid = self._structures().residual
        return [*groupings, grid] if grid else groupings

    def _structures(self) -> StructureOptions:
        return StructureOptions.read(self.structure or (), self.residual, bool(self.nugget))

    @property
    def has_structures(self) -> bool:
        """Whether the model has a covariance structure."""
        bars = [bar for formula in self._parsed() for bar in formula.random]
        return bool(self.structure or self.residual or any(bar.pattern or bar.grouping.axes for bar in bars))

    def _grouping_columns(self) -> list[str]:
        return [column for grouping in self._groupings() for column in (*grouping.columns, *grouping.within)]

    def _relatives(self) -> Relatives:
        in_pedigree = [grouping for grouping in self._groupings() if grouping.needs_pedigree]
        return Relatives(
            pedigree=self.pedigree,
            matrices=self.matrices,
            inbreeding=self.inbreeding,
            random_groups=self.random_groups,
            genomics=self.genomics,
            group_model=self.group_model,
            animal_columns=frozenset(column.casefold() for grouping in in_pedigree for column in grouping.columns),
            ids_as_written=self.ids_as_written,
        )

    def _with_relatives(self, options: ModelOptions, table: Table) -> "FormulaSource":
        """Read the pedigree, genotypes and matrices that the terms need."""
        groupings = self._groupings()
        for grouping in groupings:
            if collectives.divided() and not can_be_divided(grouping):
                raise InputError(f"{grouping.name} cannot be divided among MPI ranks. Run without mpiexec.")
        formulas = self._parsed()
        for function in OF_ANIMALS:
            if collectives.divided() and any(formula.uses(function) for formula in formulas):
                raise InputError(f"{function}() does not run under MPI. Give it as a column, or run without mpiexec.")
        genomic = [grouping for grouping in groupings if grouping.needs_genotypes]
        needs_genotypes = any(formula.needs_genotypes for formula in formulas)

        pedigree = None
        if needs_genotypes or any(formula.needs_pedigree for formula in formulas):
            pedigree = read_pedigree(options, self.missing)
        elif options.pedigree is not None:
            note("No term uses the pedigree. For an animal model write (1|ped(id)).")

        options = replace(options, missing=self.missing)
        single_step = any(grouping.needs_pedigree for grouping in genomic)
        with_groups = [grouping for grouping in groupings if grouping.needs_pedigree and grouping.gives_breeding_values]
        single_step_has_groups = any(grouping.needs_genotypes for grouping in with_groups)
        check_group_options(options, pedigree, bool(with_groups), single_step_has_groups)

        genomics = None
        if needs_genotypes:
            assert not isinstance(pedigree, DividedPedigree)
            recorded = [table.column(name) for grouping in genomic for name in grouping.columns if table.has(name)]
            of_g = at_half(options) if single_step and has_metafounders(options) else options
            genomics = Genomics.of(of_g, pedigree, single_step, recorded)
        elif options.genotypes is not None and not estimates_gamma(options):
            note("No term uses the genotypes. Write (1|geno(id)) or (1|single_step(id)).")

        group_model = None
        if isinstance(pedigree, Pedigree):
            group_model, pedigree = read_group_model(options, pedigree, genomics if single_step_has_groups else None)

        matrices = given_matrices(options.matrix, options.inverse)
        for name in set(matrices) - {grouping.matrix for grouping in groupings}:
            note(f"No term uses the matrix {name}. Write (1|cov(id, {name})).")
        return replace(self, pedigree=pedigree, genomics=genomics, group_model=group_model, matrices=matrices)

    def _load(self, table: Table, partial: bool = False) -> None:
        """Read, in one pass, the columns that the model names. A `partial` table may lack some."""
        variables = [variable for formula in self._parsed() for variable in (*formula.responses, *formula.variables)]
        value_columns = [name for variable in variables for name in variable.expression.names]
        # Parents that the records lack come from the pedigree.
        label_columns = [column for column in self._grouping_columns() if table.has(column) or not is_parent(column)]
        label_columns += [column for variable in variables for column in variable.label_columns]
        if self.residual_by:
            label_columns.append(self.residual_by)

        wanted = [name for name in (*value_columns, *label_columns, *texts(self.weights), self.trials) if name]
        if partial:
            wanted = [name for name in wanted if table.has(name)]
        # A column with a code of its own is saved too, so that the options still fit the saved records.
        wanted += [name for name in table.names if name and table.missing.only_for(name)]
        table.id_columns = animal_columns(table, label_columns, self._groupings())
        table.load(wanted, set(label_columns) & set(wanted))

    def _complete(self, table: Table) -> None:
        """Tell IDs from missing codes, and take from the pedigree the parents that a term needs."""
        apply_to_animals(table, self._groupings(), self._relatives())
        animal_column = self._recorded_animal_column(table)
        if animal_column is None or self.pedigree is None:
            return
        for column in dict.fromkeys(self._grouping_columns()):
            if is_parent(column) and not table.has(column):
                add_parents(table, column, animal_column, self.pedigree)

    def _recorded_animal_column(self, table: Table) -> str | None:
        """Return the column of the animals that have the records: a pedigree term's, or else one headed as an ID."""
        in_terms = [grouping.columns[0] for grouping in self._groupings() if grouping.needs_pedigree]
        candidates = [column for column in in_terms if not is_parent(column)]
        candidates += [column for column in table.names if role_of(column) == "id"]
        return next((column for column in candidates if table.has(column)), None)

    def _note_suspects(self, table: Table) -> None:
        """Note levels that a missing code erased, and missing codes that pass for measurements."""
        responses = self._responses()
        generalised = generalised_trait(self.families)
        in_numbers = [
            response
            for trait, response in enumerate(responses)
            if trait != generalised or not is_factor(response, table)
        ]
        traits = [name for response in in_numbers for name in response.expression.number_columns]
        factors = self._grouping_columns() + texts(self.residual_by)
        covariates = []
        for variable in self._variables():
            if variable.is_of_labels or (variable.kind == "column" and is_factor(variable, table)):
                factors += variable.expression.names
            else:
                factors += variable.label_columns
                covariates += variable.expression.number_columns
        note_erased_levels(table, factors, responses[0].expression.names[0])
        for name in dict.fromkeys((*traits, *covariates, *texts(self.weights))):
            note_codes_as_values(table.name, table.resolve(name), table.numbers(name), is_trait=name in traits)

    def _design(self, table: Table) -> Design:
        formulas = learnt(self._parsed(), table, self._relatives())
        responses = [response for formula in formulas for response in formula.responses]
        builder = DesignBuilder(
            formulas=formulas,
            outcome=OutcomeColumn.read(responses, table, self.families, self.trials, self.categories),
            table=table,
            relatives=self._relatives(),
            weights=self.weights,
            residual_by=self.residual_by,
            drop_incomplete=self.drop_incomplete,
            diagonal=self.diagonal,
            structures=self._structures(),
        )
        return builder.build()


def _weight_columns(weights: str | Sequence[str] | None) -> str | tuple[str, ...] | None:
    if weights is None or isinstance(weights, str):
        return weights or None
    return tuple(weights)
