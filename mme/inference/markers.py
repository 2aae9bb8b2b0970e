"""Marker effects from a genomic fit, and from them the breeding values of newly genotyped animals."""

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Vector
from mme.equations.system import Equations
from mme.errors import InputError, counted
from mme.io.genotypes.alleles import aligned, are_named, places_by_name, spelled_alike
from mme.io.genotypes.calls import Genotypes
from mme.io.labels import lookup
from mme.linalg.dense import row_blocks
from mme.model.sources.genomics import Genomics
from mme.relationship.genomic.apy import Apy
from mme.relationship.genomic.markers import AnimalRoot, Markers
from mme.relationship.genomic.single_step import SingleStep
from mme.runtime.journal import note

_LEAST_CALLS = 0.9
_SLOT = ("term", "trait", "effect")


def marker_table(equations: Equations) -> pl.DataFrame | None:
    """Return the effect of one copy of each marker's counted allele: M'G⁻¹u/k, for the markers' share of G."""
    parts = []
    for term, own, covariance in zip(
        equations.design.terms, equations.layout.slices, equations.covariances, strict=True
    ):
        structure = term.structure
        if isinstance(structure, SingleStep):
            values, blended = term.by_level(equations.solution[own])[structure.genotyped], structure.blended
            weights = (blended.core_solve if isinstance(blended, Apy) else blended.inverse_times)(values)
            weights *= structure.blend.shares[0]
        elif isinstance(structure, Markers | AnimalRoot):  # G⁻¹u = Z'Qy·G₀, also where G is singular
            weights = term.by_level(term.z.T @ equations.projected) @ covariance
        else:
            continue
        markers = structure if isinstance(structure, Markers) else structure.markers
        names = markers.genotypes.markers.select(marker=markers.genotypes.marker_names, allele="allele")
        names = names.with_columns(frequency=markers.frequencies)
        for slot, effects in zip(
            term.covariance.slots, markers.root_transposed(weights).T * markers.scale, strict=True
        ):
            labels = (pl.lit(value).alias(name) for name, value in zip(_SLOT, (term.name, *slot), strict=True))
            parts.append(names.select(*labels, pl.all(), estimate=effects))
    return pl.concat(parts) if parts else None


def predicted(genomics: Genomics, effects: pl.DataFrame, random: pl.DataFrame, new: Genotypes) -> pl.DataFrame:
    """Return Σ (dosage - 2p)·effect for each new animal, on the base of the genotyped animals' breeding values."""
    markers, slots = genomics.markers, effects.select(_SLOT).unique(maintain_order=True)
    values = effects["estimate"].to_numpy().reshape(len(slots), -1).T
    places, flipped = _matched(genomics, new)
    found = places >= 0
    centres, weights = np.zeros(new.shape[1]), np.zeros((new.shape[1], len(slots)))
    centres[places[found]] = 2 * np.where(flipped, 1 - markers.frequencies, markers.frequencies)[found]
    weights[places[found]] = np.where(flipped[:, None], -values, values)[found]
    _check_frequencies(new, places[found], centres[places[found]] / 2)
    totals = np.vstack([new.block(part, slice(None), centres) @ weights for part in row_blocks(*new.shape)])
    means = markers.root_transposed(np.ones((markers.size, 1)))[:, 0] @ values / markers.scale / markers.size
    for i, slot in enumerate(slots.rows(named=True)):
        own = random.filter(**slot)
        known = lookup(markers.genotypes.ids, own["level"])
        totals[:, i] += own["estimate"].to_numpy()[known[known >= 0]].mean() - means[i] if (known >= 0).any() else 0
    rates = new.call_rates(np.bincount(places[found], minlength=new.shape[1]) > 0) * found.mean()
    if len(few := np.flatnonzero(rates < _LEAST_CALLS)):
        note(
            f"{new.name}: {counted(len(few), 'animal')}, such as {new.ids[int(few[0])]}, with calls at under "
            f"{_LEAST_CALLS:.0%} of the fit's markers. A missing call adds 0, which shrinks the prediction."
        )
    animals = pl.DataFrame({"level": new.ids.cast(pl.String), "call_rate": rates})
    table = animals.join(slots, how="cross", maintain_order="left_right").with_columns(estimate=totals.ravel())
    return table.select("term", "level", "trait", "effect", "estimate", "call_rate")


def _check_frequencies(new: Genotypes, places: Codes, expected: Vector) -> None:
    """Markers that are out of order, or count other alleles than their names say, show in their frequencies."""
    rates, found = (own[places] for own in new.frequencies(np.ones(new.shape[0], bool)))
    x, y = expected[rates > 0] - 0.5, found[rates > 0] - 0.5
    noise = (
        4 * np.sqrt(x**2 @ (0.25 - x**2 + 1e-3) / (2 * min(new.shape[0], 5))) if len(x) else 0
    )  # relatives are alike
    slope = f"{new.name}: the allele frequencies follow the fit's with a slope of {x @ y / (x @ x or 1):.2f}, not 1."
    advice = "Check that both files have the same markers, strand and counted alleles."
    if x @ y < -noise:
        raise InputError(f"{slope} {advice}")
    if x @ y < 0.9 * (x @ x) - noise:
        note(f"{slope} {advice}")


def _matched(genomics: Genomics, new: Genotypes) -> tuple[Codes, Mask]:
    """Return the place of each of the fit's markers among the new ones or -1, and whether its other allele is
    counted."""
    old, theirs = genomics.markers.genotypes.markers, new.markers
    old = spelled_alike(old, theirs)
    theirs = spelled_alike(theirs, old)
    named, places = are_named(old) and are_named(theirs), old["place"].to_numpy()
    if not named and len(theirs) != genomics.read[1]:
        raise InputError(
            f"{new.name} has {len(theirs):,} markers, and the fit read {genomics.read[1]:,}. Without names in both "
            "files, give the same markers in the same order."
        )
    if named and not (len(theirs) == genomics.read[1] and (theirs["marker"].gather(places) == old["marker"]).all()):
        places = places_by_name(old, theirs)
    if 2 * np.count_nonzero(places >= 0) < len(old):
        raise InputError(
            f"{new.name} lacks most of the fit's markers, such as {old['marker'][int(places.argmin())]}. Check their "
            "names, or impute them first."
        )
    if absent := np.count_nonzero(places < 0):
        note(f"{new.name} lacks {absent:,} of the fit's {len(old):,} markers, or repeats their names. They add 0.")
    flipped, found = np.zeros(len(old), bool), places >= 0
    flipped[found] = aligned(theirs[places[found]], old.filter(found), new.name, "the fit")[0]
    return places, flipped
