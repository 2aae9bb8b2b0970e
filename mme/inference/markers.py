"""Marker effects from a genomic fit, and from them the breeding values of newly genotyped animals."""

import numpy as np
import polars as pl

from mme.arrays import Codes, Mask, Matrix, Vector
from mme.equations.system import Equations
from mme.errors import InputError, counted
from mme.io.genotypes.alleles import aligned, are_named, places_by_name, spelled_alike
from mme.io.genotypes.calls import Genotypes
from mme.io.labels import lookup
from mme.linalg.dense import row_blocks
from mme.model.sources.genomics import Genomics
from mme.relationship.genomic.markers import Markers
from mme.runtime.journal import note

_LEAST_CALLS = 0.9
_SLOT = ("term", "trait", "effect")


def marker_table(equations: Equations) -> pl.DataFrame | None:
    """Return the effect of one copy of each marker's counted allele: M'G⁻¹u/k, for the markers' share of G."""
    tables = []
    for index, term in enumerate(equations.design.terms):
        markers = term.structure.markers
        if markers is None:
            continue
        weights = _animal_weights(equations, index)
        names = markers.genotypes.markers.select(marker=markers.genotypes.marker_names, allele="allele")
        names = names.with_columns(frequency=markers.frequencies)
        effects_by_slot = markers.root_transposed(weights).T * markers.scale
        for (trait, effect), estimates in zip(term.covariance.slots, effects_by_slot, strict=True):
            labels = pl.lit(term.name).alias("term"), pl.lit(trait).alias("trait"), pl.lit(effect).alias("effect")
            tables.append(names.select(*labels, pl.all(), estimate=estimates))
    return pl.concat(tables) if tables else None


def _animal_weights(equations: Equations, index: int) -> Matrix:
    """Return (genotyped animals, slots) for a genomic term: G⁻¹u times the markers' share of G."""
    term = equations.design.terms[index]
    genotyped_part = term.structure.genotyped_part
    if genotyped_part:
        u = term.by_level(equations.solution[equations.layout.slices[index]])
        return genotyped_part.marker_weights(u[genotyped_part.genotyped])
    # G⁻¹u = Z'Qy·G₀, also where G is singular.
    return term.by_level(term.z.T @ equations.projected) @ equations.covariances[index]


def predicted(genomics: Genomics, effects: pl.DataFrame, random: pl.DataFrame, new: Genotypes) -> pl.DataFrame:
    """Return Σ (dosage - 2p)·effect for each new animal, on the base of the genotyped animals' breeding values.

    `effects` and `random` are the fit's tables of marker effects and of breeding values.
    """
    markers = genomics.markers
    slots = effects.select(_SLOT).unique(maintain_order=True)
    marker_effects = effects["estimate"].to_numpy().reshape(len(slots), -1).T  # (markers, slots)
    places, is_flipped = _matched(genomics, new)
    is_present = places >= 0
    new_columns = places[is_present]

    # In the order and the coding of the new genotypes. A marker that the fit lacks has no effect.
    marker_count = new.shape[1]
    centres = np.zeros(marker_count)
    centres[new_columns] = 2 * np.where(is_flipped, 1 - markers.frequencies, markers.frequencies)[is_present]
    new_effects = np.zeros((marker_count, len(slots)))
    new_effects[new_columns] = np.where(is_flipped[:, None], -marker_effects, marker_effects)[is_present]
    _check_frequencies(new, new_columns, centres[new_columns] / 2)

    estimates = np.vstack([new.block(rows, slice(None), centres) @ new_effects for rows in row_blocks(*new.shape)])
    estimates += _base_shifts(markers, marker_effects, slots, random)
    call_rates = new.call_rates(np.bincount(new_columns, minlength=marker_count) > 0) * is_present.mean()
    _note_low_call_rates(new, call_rates)
    animals = pl.DataFrame({"level": new.ids.cast(pl.String), "call_rate": call_rates})
    table = animals.join(slots, how="cross", maintain_order="left_right").with_columns(estimate=estimates.ravel())
    return table.select("term", "level", "trait", "effect", "estimate", "call_rate")


def _base_shifts(markers: Markers, marker_effects: Matrix, slots: pl.DataFrame, random: pl.DataFrame) -> Vector:
    """Return, for each slot, the genotyped animals' mean breeding value less the mean that their markers predict."""
    marker_sums = markers.root_transposed(np.ones((markers.size, 1)))[:, 0]
    predicted_means = marker_sums @ marker_effects / markers.scale / markers.size
    shifts = np.zeros(len(slots))
    for index, slot in enumerate(slots.rows(named=True)):
        breeding_values = random.filter(**slot)
        rows = lookup(markers.genotypes.ids, breeding_values["level"])
        rows = rows[rows >= 0]
        if len(rows):
            shifts[index] = breeding_values["estimate"].to_numpy()[rows].mean() - predicted_means[index]
    return shifts


def _note_low_call_rates(new: Genotypes, call_rates: Vector) -> None:
    animals = np.flatnonzero(call_rates < _LEAST_CALLS)
    if len(animals):
        note(
            f"{new.name}: {counted(len(animals), 'animal')}, such as {new.ids[int(animals[0])]}, with calls at under "
            f"{_LEAST_CALLS:.0%} of the fit's markers. A missing call adds 0, which shrinks the prediction."
        )


def _check_frequencies(new: Genotypes, columns: Codes, expected: Vector) -> None:
    """Markers that are out of order, or count other alleles than their names say, show in their frequencies."""
    call_rates, frequencies = new.frequencies(np.ones(new.shape[0], bool))
    is_called = call_rates[columns] > 0
    # The regression of the new frequencies on the fit's, both as deviations from a half.
    x = expected[is_called] - 0.5
    y = frequencies[columns][is_called] - 0.5
    products = x @ y
    squares = x @ x
    independent_animals = min(new.shape[0], 5)  # relatives are alike
    noise = 4 * np.sqrt(x**2 @ (0.25 - x**2 + 1e-3) / (2 * independent_animals)) if len(x) else 0
    slope = products / (squares or 1)
    message = (
        f"{new.name}: the allele frequencies follow the fit's with a slope of {slope:.2f}, not 1. "
        "Check that both files have the same markers, strand and counted alleles."
    )
    if products < -noise:
        raise InputError(message)
    if products < 0.9 * squares - noise:
        note(message)


def _matched(genomics: Genomics, new: Genotypes) -> tuple[Codes, Mask]:
    """Return each of the fit's markers' place among the new ones, or -1; and whether they count its other allele."""
    fit_markers = spelled_alike(genomics.markers.genotypes.markers, new.markers)
    new_markers = spelled_alike(new.markers, fit_markers)
    markers_read = genomics.read[1]  # before quality control
    has_same_count = len(new_markers) == markers_read
    places = fit_markers["place"].to_numpy()
    if are_named(fit_markers) and are_named(new_markers):
        has_same_order = has_same_count and (new_markers["marker"].gather(places) == fit_markers["marker"]).all()
        if not has_same_order:
            places = places_by_name(fit_markers, new_markers)
    elif not has_same_count:
        raise InputError(
            f"{new.name} has {len(new_markers):,} markers, and the fit read {markers_read:,}. Without names in both "
            "files, give the same markers in the same order."
        )

    is_present = places >= 0
    absent_count = np.count_nonzero(~is_present)
    if 2 * absent_count > len(fit_markers):
        example = fit_markers["marker"][int(places.argmin())]
        raise InputError(
            f"{new.name} lacks most of the fit's markers, such as {example}. Check their names, or impute them first."
        )
    if absent_count:
        note(
            f"{new.name} lacks {absent_count:,} of the fit's {len(fit_markers):,} markers, or repeats their names. "
            "They add 0."
        )
    is_flipped = np.zeros(len(fit_markers), bool)
    shared_markers = new_markers[places[is_present]]
    is_flipped[is_present] = aligned(shared_markers, fit_markers.filter(is_present), new.name, "the fit")[0]
    return places, is_flipped
