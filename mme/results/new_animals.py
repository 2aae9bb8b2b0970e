"""A fit's predictions for newly genotyped animals, and the fit without its genotypes that still gives them."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Matrix, Vector
from mme.equations.system import Equations
from mme.errors import InputError, ModelError
from mme.inference import prediction
from mme.inference.association.information import samples_for
from mme.inference.new_animals.descent import Descent, read_new_pedigree
from mme.inference.new_animals.genotypes import NewGenotypes
from mme.inference.new_animals.reliability import NewErrors
from mme.inference.new_animals.values import GenotypesLeftOut, Polygenic, TermRemainder, mean_remainder
from mme.inference.proofs.animals import pedigree_of
from mme.inference.proofs.base import base_means
from mme.inference.reliability.base import bases_of
from mme.inference.reparameterised import Reparameterised, Source, genomics_of
from mme.io.genotypes.calls import Genotypes
from mme.io.pedigree.parentage import Parentage
from mme.model.design import RandomTerm
from mme.model.sources.genomics import Genomics
from mme.results.content import Content
from mme.results.rebuilt import RebuiltModel
from mme.runtime.journal import note, stage

_MOST_EXACT = 1e12  # solves × the non-zeros of the factor, which take a few minutes


class Predictor:
    """The model is rebuilt only for a pedigree or for reliabilities."""

    def __init__(self, content: Content, model: RebuiltModel) -> None:
        genomics = genomics_of(content.source)
        assert genomics
        self._content, self._model, self._genomics = content, model, genomics
        self._effects = content.tables.get("markers", pl.DataFrame({"term": []}))  # dominance alone has none
        self._terms: list[str] = self._effects["term"].unique(maintain_order=True).to_list()
        kept = getattr(genomics.markers.genotypes, "remainders", ())
        self._kept: dict[str, TermRemainder] = {remainder.term: remainder for remainder in kept}

    def table(self, genotypes: Genotypes, pedigree: Any, columns: Any, missing: Any, reliability: str) -> pl.DataFrame:
        """Return the rows of predicted.csv."""
        new = NewGenotypes(self._genomics, genotypes)
        parentage = None if pedigree is None else self._read_pedigree(pedigree, columns, missing)
        wants_reliability = self._has_reliabilities(reliability)
        slots, estimates, reliabilities = [], [], []
        for name in self._terms:
            slots.append(self._effects.filter(term=name).select("term", "trait", "effect").unique(maintain_order=True))
            descent = self._descent(name, new, parentage) if parentage is not None or wants_reliability else None
            remainder = self._by_pedigree(name, descent) if descent and parentage is not None else self._mean(name)
            estimates.append(new.times(self._marker_effects(name)) + remainder)
            of_term = self._reliabilities(name, new, descent, reliability) if wants_reliability else None
            reliabilities.append(np.full(estimates[-1].shape, np.nan) if of_term is None else of_term)
        animals = pl.DataFrame({"level": new.ids.cast(pl.String), "call_rate": new.call_rates})
        table = animals.join(pl.concat(slots), how="cross", maintain_order="left_right").with_columns(
            estimate=np.hstack(estimates).ravel(),
            reliability=pl.Series(np.hstack(reliabilities).ravel(), nan_to_null=True),
        )
        return table.select("term", "level", "trait", "effect", "estimate", "call_rate", "reliability")

    def without_genotypes(self) -> Content:
        """Return the fit with what predictions need of the genotypes in their place."""
        remainders = tuple(TermRemainder(name, self._mean(name), self._polygenic(name)) for name in self._terms)
        markers = self._genomics.markers
        genotypes = markers.genotypes
        left_out = GenotypesLeftOut(genotypes.name, genotypes.ids, genotypes.markers, remainders)
        genomics = replace(self._genomics, markers=replace(markers, genotypes=left_out))
        summary = self._content.summary | {"genotypes_saved": False}
        return replace(self._content, source=_with_genomics(self._content.source, genomics), summary=summary)

    def _term(self, name: str) -> tuple[int, RandomTerm]:
        return next((index, term) for index, term in enumerate(self._model.design.terms) if term.name == name)

    def _marker_effects(self, name: str) -> Matrix:
        """Return (markers, slots), for dosages from 0 to 2."""
        markers = self._genomics.markers
        per_copy = self._effects.filter(term=name)["estimate"].to_numpy().reshape(-1, markers.draws).T
        return per_copy * (markers.genotypes.ploidy / 2)

    def _mean(self, name: str) -> Vector:
        if name in self._kept:
            return self._kept[name].mean
        if self._genomics.recipe.core and not self._term(name)[1].structure.genotyped_part:
            # What APY leaves to each animal of geno() is its own, and no part of any other's.
            return -base_means(self._content.base, self._term(name)[1])
        return mean_remainder(self._genomics.markers, self._marker_effects(name), self._content.random_effects(name))

    def _polygenic(self, name: str) -> Polygenic | None:
        if name in self._kept:
            return self._kept[name].polygenic
        index, term = self._term(name)
        part, design = term.structure.genotyped_part, self._model.design
        if part is None:
            return None
        u = prediction.deviations(design, self._content.estimates("fixed"), self._content.solutions())
        of_term = u[design.random_slices[index]].reshape(-1, term.width)
        return Polygenic.of(part, part.marker_weights(of_term[part.genotyped]))

    def _read_pedigree(self, source: Any, columns: Any, missing: Any) -> Parentage | None:
        if not any(self._term(name)[1].structure.genotyped_part for name in self._terms):
            note("geno() has no polygenic part, so the pedigree is not used.")
            return None
        fitted = pedigree_of(self._content.source)
        if fitted is None:
            raise InputError("A fit from BLUPF90 files knows its animals by number alone. Leave out the pedigree.")
        return read_new_pedigree(source, fitted, missing, columns)

    def _descent(self, name: str, new: NewGenotypes, parentage: Parentage | None) -> Descent | None:
        term = self._term(name)[1]
        if term.structure.genotyped_part is None:
            return None
        fitted = pedigree_of(self._content.source)
        return Descent(term, new.ids, parentage, fitted.groups if fitted else ())

    def _by_pedigree(self, name: str, descent: Descent) -> Matrix:
        """Return (animals, slots): all of the new animals' values but their markers' effects."""
        term, polygenic = self._term(name)[1], self._polygenic(name)
        assert polygenic
        assert term.structure.genotyped_part
        values = descent.inherited(polygenic.of_levels(term.structure.genotyped_part)) + polygenic.constant
        if term.groups:
            values += descent.group_shares @ self._content.estimates("fixed")[self._model.design.group_columns[name]]
        return values - base_means(self._content.base, term)

    def _has_reliabilities(self, asked: str) -> bool:
        """Tell whether to compute them. Where `auto` does not, say why."""
        summary, recipe = self._content.summary, self._genomics.recipe
        obstacle = None
        if self._kept:
            obstacle = "it was saved without its genotypes"
        elif not recipe.tau == recipe.omega == recipe.with_pedigree == 1:
            obstacle = "its H⁻¹ is scaled, and so is the inverse of no covariance of new animals"
        if asked == "none":
            return False
        if obstacle and asked != "auto":
            raise InputError(f"This fit gives no reliabilities: {obstacle}. Leave out --reliability.")
        if obstacle:
            note(f"The predictions have no reliabilities, since the fit cannot give them: {obstacle}.")
            return False
        if asked == "auto" and summary["solver"] == "pcg" and summary["reliability"] == "none":
            note("The fit had no reliabilities, so the predictions have none. --reliability approximate gives them.")
            return False
        return True

    def _reliabilities(self, name: str, new: NewGenotypes, descent: Descent | None, asked: str) -> Matrix | None:
        model, (index, term) = self._model, self._term(name)
        if asked == "exact" and self._genomics.recipe.core:
            raise InputError("APY approximates G, so new animals have no exact reliabilities. Leave out the option.")
        try:
            with stage("reliability", "Reliabilities"):
                equations = model.equations
                base = bases_of(model.layout, model.base_weights() or {})[index]
                errors = NewErrors(equations, index, new, descent, base)
                if asked == "exact" or (asked == "auto" and self._exact_is_cheap(equations, len(new) * term.width)):
                    return errors.exact()
                samples = samples_for(equations)
                reliabilities, se = errors.sampled(samples)
        except ModelError as error:  # such as too little memory, where the fit was made on a larger machine
            if asked != "auto":
                raise
            note(f"The predictions have no reliabilities. {error}")
            return None
        note(f"The reliabilities are approximate: from {samples} simulations, with a standard error of about {se:.2f}.")
        return reliabilities

    def _exact_is_cheap(self, equations: Equations, solves: int) -> bool:
        if self._genomics.recipe.core:
            return False
        if equations.direct:
            return solves * equations.direct.nonzeros <= _MOST_EXACT
        return solves <= samples_for(equations)


def _with_genomics(source: Source, genomics: Genomics) -> Source:
    if isinstance(source, Reparameterised):
        return replace(source, source=_with_genomics(source.source, genomics))
    return replace(source, genomics=genomics)  # type: ignore[arg-type]  # a model from matrices has none
