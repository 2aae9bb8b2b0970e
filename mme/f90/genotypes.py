"""BLUPF90's quality control, and its recipe for single step."""

from dataclasses import replace

import numpy as np
import polars as pl

from mme.arrays import Codes, Vector
from mme.errors import ModelError
from mme.f90.settings import Settings
from mme.f90.text import Columns, Line, ParameterFile, first_true
from mme.io.decoding import as_utf8, read_bytes
from mme.io.genotypes.calls import Genotypes
from mme.model.sources.genomics import Genomics
from mme.model.sources.numbered import Lineage
from mme.relationship.genomic.blending import Recipe
from mme.relationship.genomic.quality import MarkerLimit, Screen, genotyped_parents
from mme.relationship.pedigree.lineage import parents_first
from mme.relationship.structure import GenotypedPart
from mme.runtime.journal import note, stage

_TUNINGS = {"2": "means", "0": None, "1": "identity", "3": "overall"}  # by OPTION tunedG, the default first
_COMPARED = 1_000  # animals, for the correlation of G with A₂₂


def checked_genotypes(
    file: ParameterFile, settings: Settings, genotypes: Genotypes, levels: Codes, pedigree: Lineage, labels: pl.Series
) -> tuple[Genomics, Codes]:
    """Return the genotypes that pass, under their levels' labels, and those levels. `levels` has one for each."""
    least_frequency = settings.number("minfreq", 0.05)
    least_call_rate = settings.number("callrate", 0.9)
    screen = Screen(_with_chromosomes(file, settings, genotypes))
    with stage("quality control", "Checking the genotypes"):
        if "no_quality_control" not in settings:
            screen.marker_calls(least_call_rate, least_frequency)
            screen.animal_calls(settings.number("callrateAnim", 0.9))
            if settings.choice("verify_parentage", "3", "0", "1", "2") == "3":  # the others remove nothing
                _screen_parents(screen, settings, levels, pedigree)
        passed_markers = screen.genotypes.markers["place"].to_numpy()[screen.markers]
        markers = screen.passed(_frequencies(file, settings, genotypes)[passed_markers])
    if not markers.frequencies @ (1 - markers.frequencies):
        raise ModelError(f"{genotypes.name}: no marker has two alleles. Check the file.")
    dropped_animals = int(np.count_nonzero(~screen.animals))
    recipe = _recipe(settings, dropped_animals, all_genotyped=markers.size >= len(pedigree.sire))
    passed_levels = levels[screen.animals]
    markers = replace(markers, genotypes=replace(markers.genotypes, ids=labels.gather(passed_levels)))
    return Genomics(markers, recipe, screen.dropped, genotypes.shape), passed_levels


def _screen_parents(screen: Screen, settings: Settings, levels: Codes, pedigree: Lineage) -> None:
    """Check for Mendelian conflicts. BLUPF90's limits are percentages."""
    seniority = np.argsort(parents_first(pedigree.sire, pedigree.dam))
    most_conflicts = settings.number("exclusion_threshold", 1) / 100
    marker_limit = MarkerLimit(
        settings.number("exclusion_threshold_snp", 10) / 100, settings.number("number_parent_progeny_evaluations", 100)
    )
    parents = genotyped_parents(pedigree.sire, pedigree.dam, levels)
    screen.conflicts(parents, seniority[levels], most_conflicts, False, marker_limit)


def _recipe(settings: Settings, dropped_animals: int, all_genotyped: bool) -> Recipe:
    """Return how the options have G tuned and blended, and H⁻¹ weighted."""
    tuned_first = settings.current and "no_tunedG_first" not in settings
    if not tuned_first and "tunedG" not in settings:
        note("G is blended and then tuned, as in older versions of BLUPF90. --defaults current tunes it first.")
    alpha, beta = settings.numbers("AlphaBeta", 0.95, 0.05)
    gamma, delta = settings.numbers("GammaDelta", 0, 0)
    tau, omega = settings.numbers("TauOmega", 1, 1)
    omit_ainv = settings.get("omit_ainv")
    if omit_ainv is not None and not all_genotyped:
        raise omit_ainv.fault(
            "OPTION omit_ainv leaves animals without a genotype with no variance. Remove them, or it."
        )
    tuning = _TUNINGS[settings.choice("tunedG", *_TUNINGS)]
    return Recipe((alpha, beta, gamma, delta), tuning, tuned_first, dropped_animals, tau, omega, omit_ainv is None)


def _with_chromosomes(file: ParameterFile, settings: Settings, genotypes: Genotypes) -> Genotypes:
    """Give the markers their chromosomes, with X for all from OPTION sex_chr on. Only that option needs the map."""
    sex_line = settings.get("sex_chr")
    if sex_line is None:
        return genotypes
    (first_sex_chromosome,) = sex_line.integers(1, least=1)
    map_line = settings.get("map_file") or settings.get("chrinfo")
    if map_line is None:
        raise sex_line.fault("OPTION sex_chr needs the markers' chromosomes. Add OPTION map_file.")
    chromosomes = [
        "X" if name.isdecimal() and int(name) >= first_sex_chromosome else name
        for name in _read_chromosomes(file, map_line, genotypes.shape[1])
    ]
    return replace(genotypes, markers=genotypes.markers.with_columns(chromosome=pl.Series(chromosomes)))


def _read_chromosomes(file: ParameterFile, map_line: Line, markers: int) -> list[str]:
    """Return each marker's chromosome: from a map's column CHR, or the second column of a map without headings."""
    path = file.path(map_line)
    text = as_utf8(read_bytes(path), str(path)).decode().upper()
    rows = [row.split() for row in text.splitlines() if row.strip()]
    has_headings = bool(rows) and "CHR" in rows[0]
    column = 1
    if has_headings:
        column = rows[0].index("CHR")
        rows = rows[1:]
    if len(rows) != markers or min(map(len, rows)) <= column:
        raise map_line.fault(f"{path} needs a line with a chromosome for each of {markers:,} markers. Correct it.")
    if not has_headings and all(row[0].isdecimal() for row in rows):  # the old map numbers the markers
        rows.sort(key=lambda row: int(row[0]))
    return [row[column] for row in rows]


def _frequencies(file: ParameterFile, settings: Settings, genotypes: Genotypes) -> Vector:
    """Return the allele frequencies that OPTION whichfreq asks for: 2 those observed, 1 a half, 0 from a file."""
    animals, markers = genotypes.shape
    which = settings.choice("whichfreq", "2", "1", "0")
    if which == "2":
        return genotypes.frequencies(np.ones(animals, bool))[1]
    if which == "1":
        return np.full(markers, 0.5)
    line = settings.get("FreqFile") or Line(file.name, ["freqdata"])
    table = Columns(file.path(line), (1, 2))
    frequencies = np.full(markers, np.nan)
    frequencies[table.levels(1, markers, least=1) - 1] = table.numbers(2)
    marker = first_true(~((frequencies >= 0) & (frequencies <= 1)))
    if marker is not None:
        raise line.fault(f"{table.name} has no frequency from 0 to 1 for marker {marker + 1}. Give one.")
    return frequencies


def check_agreement(structure: GenotypedPart, settings: Settings) -> None:
    """Stop, as BLUPF90 does, where G and A₂₂ agree so little that the IDs are likely to be mixed up."""
    genotyped = len(structure.genotyped)
    sample = np.arange(0, genotyped, genotyped // _COMPARED + 1)
    a22 = np.zeros((len(sample), len(sample)))
    structure.blend.pedigree.add_to(a22, 1, sample, sample)
    lower_triangle = np.tril_indices(len(sample))
    by_pedigree = a22[lower_triangle]
    by_markers = structure.markers.relationship(sample)[lower_triangle]
    all_unrelated = np.count_nonzero(by_pedigree) == len(sample)
    if all_unrelated or not np.ptp(by_markers):
        return
    correlation = np.corrcoef(by_markers, by_pedigree)[0, 1]
    finding = f"G and A22 correlate at only {correlation:.2f}."
    if correlation < settings.number("thrStopCorAG", 0.3):
        raise ModelError(f"{finding} Check the IDs of the genotypes, or lower OPTION thrStopCorAG.")
    if correlation < settings.number("thrWarnCorAG", 0.5):
        note(f"{finding} Check the IDs of the genotypes.")
