"""What a model is made from: formulas with their data, or a user's matrices. A source is plain data, and is saved."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from mme.errors import FormulaError, InputError, ModelError, counted, listing
from mme.io.pedigrees import unknown_as_null
from mme.io.tables import Table
from mme.journal import note, stage
from mme.kernels import Mask
from mme.model.coding import Factor, numbers, present
from mme.model.design import Design
from mme.model.fixed import fixed_effects
from mme.model.formula import Bar, Formula, Variable, parse
from mme.model.random import random_term
from mme.model.residual import Residual
from mme.relationship.pedigree import Pedigree

MAX_RESIDUAL_CLASSES = 200


@dataclass(frozen=True)
class FormulaSource:
    formulas: tuple[str, ...]
    records: pl.DataFrame  # the columns that the model uses, as read
    pedigree: Pedigree | None = None
    weights: str | None = None
    residual_by: str | None = None
    drop_incomplete: bool = False
    missing: tuple[str, ...] = ()

    @classmethod
    def read(
        cls, formulas: str | Sequence[str], records: Any, pedigree: Any, missing: Iterable[object], **options: Any
    ) -> tuple["FormulaSource", Design]:
        texts = tuple(formulas) if isinstance(formulas, list | tuple) else (formulas,)
        codes = tuple(map(str, [missing] if isinstance(missing, str | int | float) else missing))
        source = cls(texts, pl.DataFrame(), missing=codes, **options)
        parsed = source._parsed()
        with stage("read", "Reading the records"):
            table = source.table(records, "the records")
        if pedigree is not None and not any(bar.grouping.structure for f in parsed for bar in f.random):
            note("No term uses the pedigree. For an animal model write (1|ped(id)).")
        elif pedigree is not None:
            known = pedigree if isinstance(pedigree, Pedigree) else Pedigree(pedigree, missing=codes)
            source = replace(source, pedigree=known)
        with stage("design"):
            design = source._design(table)
        return replace(source, records=table.loaded()), design

    def design(self) -> Design:
        return self._design(Table(self.records, "the records"))

    def _parsed(self) -> list[Formula]:
        if not self.formulas:
            raise FormulaError("There is no formula. Give one, such as 'y ~ x + (1|herd)'.")
        return [parse(text) for text in self.formulas]

    def table(self, records: Any, role: str, partial: bool = False) -> Table:
        """Open a table and read, in one pass, the columns that the model names: those that it has, if `partial`."""
        table, formulas = Table(records, role, self.missing), self._parsed()
        variables = [variable for formula in formulas for variable in (*formula.responses, *formula.variables)]
        labels = [column for formula in formulas for bar in formula.random for column in bar.grouping.columns]
        labels += [variable.expression.names[0] for variable in variables if variable.kind == "factor"]
        labels += [self.residual_by] if self.residual_by else []
        values = [name for variable in variables for name in variable.expression.names]
        wanted = [*values, *labels, *([self.weights] if self.weights else [])]
        wanted = [name for name in wanted if not partial or name in table.names]
        table.load(wanted, set(labels) & set(wanted))
        return table

    def _design(self, table: Table) -> Design:
        models = [(response, formula) for formula in self._parsed() for response in formula.responses]
        traits = tuple(response.name for response, _ in models)
        if len(set(traits)) < len(traits):
            raise FormulaError(f"A trait has two formulas, among {listing(traits)}. Give each trait one.")
        responses = [numbers(response, table, slice(None)) for response, _ in models]
        observed = np.column_stack([self._usable(response, formula, table) for response, formula in models])
        in_use = observed.any(axis=1)
        used = slice(None) if in_use.all() else np.flatnonzero(in_use)
        if len(traits) == 1:
            y = responses[0][used]
            record, trait = np.arange(len(y), dtype=np.int32), np.zeros(len(y), np.int16)
        else:
            y, (record, trait) = np.column_stack(responses)[observed], np.nonzero(observed[used])
            record, trait = record.astype(np.int32), trait.astype(np.int16)
        fixed = []
        for t, (response, formula) in enumerate(models):
            rows = slice(None) if observed[:, t].all() else np.flatnonzero(observed[:, t])
            fixed.append(fixed_effects(formula.fixed, table, rows))
            if response in formula.variables:
                raise FormulaError(f"{response.name} stands on both sides of '{formula.text}'. Take it off the right.")
        bars: dict[str, list[tuple[int, Bar]]] = {}
        for t, (_, formula) in enumerate(models):
            for bar in formula.random:
                bars.setdefault(bar.grouping.name, []).append((t, bar))
        if "residual" in bars:
            raise FormulaError("A random term cannot be called residual, which is the last term's name. Rename it.")
        terms = [random_term(own, traits, table, used, record, trait, self.pedigree) for own in bars.values()]
        weights = table.numbers(self.weights)[used] if self.weights else None
        if self.residual_by:
            factor, classes = Factor.learn((self.residual_by,), table, used)
            if len(factor) > MAX_RESIDUAL_CLASSES:
                raise ModelError(
                    f"'{self.residual_by}' has {len(factor):,} levels; the limit is {MAX_RESIDUAL_CLASSES} residual "
                    "variances. Merge levels, or use --weights."
                )
            residual = Residual(traits, observed[used], weights, classes, [f"residual[{c}]" for c in factor.labels])
        else:
            residual = Residual(traits, observed[used], weights)
        rows_used = record if isinstance(used, slice) else used[record]
        return Design(traits, y, rows_used, trait, table.height, fixed, terms, residual)

    def _usable(self, response: Variable, formula: Formula, table: Table) -> Mask:
        """Return the records that have all that a trait's model needs, with a note on the rest."""
        columns = [name for variable in (response, *formula.variables) for name in variable.expression.names]
        has = {name: present([name], table) for name in (*columns, self.weights, self.residual_by) if name}
        if self.drop_incomplete:
            for bar in formula.random:
                for name in bar.grouping.columns:
                    labels = table.labels(name)
                    known = (unknown_as_null(labels) if bar.grouping.structure else labels).is_not_null().to_numpy()
                    has[name] = has.get(name, True) & known
        if self.weights:
            weights = table.numbers(self.weights)
            if (weights < 0).any():
                row = int((weights < 0).argmax())
                raise table.fault(row, f"the weight {weights[row]:g} is negative. Correct it or leave it empty.")
            has[self.weights] = weights > 0
        usable = np.logical_and.reduce(list(has.values()))
        if not usable.all():
            causes = listing(f"{name} in {np.count_nonzero(~own):,}" for name, own in has.items() if not own.all())
            if not usable.any():
                raise InputError(f"{table.name}: no record of {response.name} is left. Values are missing: {causes}.")
            dropped = counted(np.count_nonzero(~usable), "record")
            note(f"{dropped} of {table.height:,} dropped from {response.name} for missing values: {causes}.")
        return usable
