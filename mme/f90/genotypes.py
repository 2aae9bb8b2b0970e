"""BLUPF90's quality control, and its recipe for single step."""

from dataclasses import replace

import numpy as np
import polars as pl

from mme.arrays import Codes, Vector
from mme.errors import ModelError
from mme.f90.settings import Settings
from mme.f90.text import Columns, Line, ParameterFile
from mme.io.delimited import as_utf8, read_bytes
from mme.io.genotypes.calls import Genotypes
from mme.model.sources.genomics import Genomics
from mme.model.sources.numbered import Lineage
from mme.relationship.genomic.blending import Recipe
from mme.relationship.genomic.quality import MarkerLimit, Screen, genotyped_parents
from mme.relationship.genomic.single_step import SingleStep
from mme.relationship.pedigree.lineage import parents_first
from mme.runtime.journal import note, stage

_TUNINGS = {"2": "means", "0": None, "1": "identity", "3": "overall"}
_COMPARED = 1_000  # animals, for the correlation of G with A₂₂


def controlled(
    file: ParameterFile, settings: Settings, genotypes: Genotypes, levels: Codes, pedigree: Lineage, labels: pl.Series
) -> tuple[Genomics, Codes]:
    """Return the genotypes that pass, under their levels' labels, and those levels."""
    (least,), (rate,) = settings.numbers("minfreq", 0.05), settings.numbers("callrate", 0.9)
    screen, checked = Screen(_mapped(file, settings, genotypes)), "no_quality_control" not in settings
    with stage("quality control", "Checking the genotypes"):
        if checked:
            screen.marker_calls(rate, least)
            screen.animal_calls(settings.numbers("callrateAnim", 0.9)[0])
        if checked and settings.choice("verify_parentage", "3", "0", "1", "2") == "3":
            rank, most = (
                np.argsort(parents_first(pedigree.sire, pedigree.dam)),
                settings.numbers("exclusion_threshold", 1)[0],
            )
            limit = MarkerLimit(
                settings.numbers("exclusion_threshold_snp", 10)[0] / 100,
                settings.numbers("number_parent_progeny_evaluations", 100)[0],
            )
            parents = genotyped_parents(pedigree.sire, pedigree.dam, levels)
            screen.conflicts(parents, rank[levels], most / 100, False, limit)
        places = screen.genotypes.markers["place"].to_numpy()[screen.markers]
        markers = screen.passed(_frequencies(file, settings, genotypes)[places])
    if not markers.frequencies @ (1 - markers.frequencies):
        raise ModelError(f"{genotypes.name}: no marker has two alleles. Check the file.")
    if not (first := settings.current and "no_tunedG_first" not in settings) and settings.get("tunedG") is None:
        note("G is blended and then tuned, as in older versions of BLUPF90. --defaults current tunes it first.")
    (alpha, beta), (gamma, delta) = settings.numbers("AlphaBeta", 0.95, 0.05), settings.numbers("GammaDelta", 0, 0)
    (tau, omega), dropped = settings.numbers("TauOmega", 1, 1), int(np.count_nonzero(~screen.animals))
    if (omitted := settings.get("omit_ainv")) is not None and markers.size < len(pedigree.sire):
        raise omitted.fault("OPTION omit_ainv leaves animals without a genotype with no variance. Remove them, or it.")
    tuning = _TUNINGS[settings.choice("tunedG", *_TUNINGS)]
    recipe = Recipe((alpha, beta, gamma, delta), tuning, first, dropped, tau, omega, omitted is None)
    markers = replace(markers, genotypes=replace(markers.genotypes, ids=labels.gather(levels[screen.animals])))
    return Genomics(markers, recipe, screen.dropped, genotypes.shape), levels[screen.animals]


def _mapped(file: ParameterFile, settings: Settings, genotypes: Genotypes) -> Genotypes:
    """Give the markers their chromosomes, with X for all from OPTION sex_chr on. Only that option needs the map."""
    if (sex := settings.get("sex_chr")) is None:
        return genotypes
    (first,) = sex.integers(1, least=1)
    if (line := settings.get("map_file") or settings.get("chrinfo")) is None:
        raise sex.fault("OPTION sex_chr needs the markers' chromosomes. Add OPTION map_file.")
    path = file.path(line)
    rows = [row.split() for row in as_utf8(read_bytes(path), str(path)).decode().upper().splitlines() if row.strip()]
    headed = bool(rows) and "CHR" in rows[0]
    column, rows = (rows[0].index("CHR"), rows[1:]) if headed else (1, rows)
    if len(rows) != genotypes.shape[1] or min(map(len, rows)) <= column:
        raise line.fault(
            f"{path} needs a line with a chromosome for each of {genotypes.shape[1]:,} markers. Correct it."
        )
    if not headed and all(row[0].isdecimal() for row in rows):  # the old map numbers the markers
        rows.sort(key=lambda row: int(row[0]))
    chromosomes = ["X" if row[column].isdecimal() and int(row[column]) >= first else row[column] for row in rows]
    return replace(genotypes, markers=genotypes.markers.with_columns(chromosome=pl.Series(chromosomes)))


def _frequencies(file: ParameterFile, settings: Settings, genotypes: Genotypes) -> Vector:
    which, count = settings.choice("whichfreq", "2", "1", "0"), genotypes.shape[1]
    if which != "0":
        return genotypes.frequencies(np.ones(genotypes.shape[0], bool))[1] if which == "2" else np.full(count, 0.5)
    line = settings.get("FreqFile") or Line(file.name, ["freqdata"])
    table, found = Columns(file.path(line), (1, 2)), np.full(count, np.nan)
    found[table.levels(1, count, 1) - 1] = table.numbers(2)
    for marker in np.flatnonzero(~((found >= 0) & (found <= 1)))[:1]:
        raise line.fault(f"{table.name} has no frequency from 0 to 1 for marker {marker + 1}. Give one.")
    return found


def check_agreement(structure: SingleStep, settings: Settings) -> None:
    """Stop, as BLUPF90 does, where G and A₂₂ agree so little that the IDs are likely to be mixed up."""
    some = np.arange(0, len(structure.genotyped), len(structure.genotyped) // _COMPARED + 1)
    pairs, a = np.tril_indices(len(some)), np.zeros((len(some),) * 2)
    structure.blend.pedigree.add_to(a, 1, some, some)
    g, a = structure.markers.relationship(some)[pairs], a[pairs]
    if np.count_nonzero(a) == len(some) or not np.ptp(g):
        return
    said = f"G and A22 correlate at only {(correlation := np.corrcoef(g, a)[0, 1]):.2f}."
    if correlation < settings.numbers("thrStopCorAG", 0.3)[0]:
        raise ModelError(f"{said} Check the IDs of the genotypes, or lower OPTION thrStopCorAG.")
    if correlation < settings.numbers("thrWarnCorAG", 0.5)[0]:
        note(f"{said} Check the IDs of the genotypes.")
