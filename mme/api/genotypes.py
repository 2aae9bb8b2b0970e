"""Quality control of genotypes without a model, and their conversion to PLINK's files."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import polars as pl

from mme.errors import InputError, counted
from mme.io.authorship import GENOTYPE_LIST, fingerprint
from mme.io.folders import FORMATS, claimed, staged, write_table
from mme.io.genotypes.bed import write_bed
from mme.io.genotypes.calls import Genotypes, check_room
from mme.io.genotypes.files import read_genotypes
from mme.io.missing import MissingCodes, check_named_columns, missing_texts
from mme.io.tables import headings_read
from mme.model.sources.genomics import control_quality
from mme.model.sources.pedigrees import read_pedigree
from mme.options import ModelOptions, Options, input_files, without_none
from mme.options.headings.genomics import Duplicates
from mme.options.types import FilePath
from mme.relationship.genomic.quality import Screen
from mme.relationship.pedigree.pedigree import Pedigree
from mme.results.text import aligned
from mme.runtime.journal import note, stage
from mme.runtime.session import working

_PLINK_FILES = ("genotypes.bed", "genotypes.bim", "genotypes.fam")
_TABLES = ("quality", "frequencies", "samples", "dosages")
_HETEROZYGOUS = 1
_BYTES_PER_DOSAGE = 12  # while they are made into a table and written


@dataclass(frozen=True, eq=False, repr=False)
class CheckedGenotypes:
    """Genotypes after quality control. Printed, it tells what was dropped.

    Attributes
    ----------
    genotypes : Genotypes
        Those that passed, which a model takes as its ``genotypes``. ``table()`` unpacks them.
    quality : polars.DataFrame
        Each animal and marker that was dropped: kind, name, cause, the measured value, and any other animal involved.
    frequencies : polars.DataFrame
        Each marker that passed: marker, chromosome, position, allele (the counted one), other, frequency, call_rate
        and heterozygosity.
    samples : polars.DataFrame
        Each animal that passed: id, call_rate and heterozygosity.
    read : tuple of int
        The numbers of animals and of markers before quality control.
    """

    genotypes: Genotypes
    quality: pl.DataFrame
    frequencies: pl.DataFrame
    samples: pl.DataFrame
    read: tuple[int, int]

    def __repr__(self) -> str:
        rows: list[tuple[str, ...]] = [("read", *(f"{count:,}" for count in self.read))]
        for cause in self.quality["cause"].unique(maintain_order=True):
            counts = (len(self.quality.filter(cause=cause, kind=kind)) for kind in ("animal", "marker"))
            rows.append((f"dropped: {cause}", *(f"{count:,}" for count in counts)))
        rows.append(("kept", *(f"{count:,}" for count in self.genotypes.shape)))
        title = "Genotypes" if self.genotypes.ploidy == 2 else f"Genotypes of ploidy {self.genotypes.ploidy}"
        call_rate, heterozygosity = self.samples.select("call_rate", "heterozygosity").mean().row(0)
        means = f"Of those kept, {call_rate:.1%} have a call, and {heterozygosity:.1%} of the calls are heterozygous."
        return f"{aligned((title, 'animals', 'markers'), rows)}\n\n{means}"


def genotypes(
    source: Any,
    *,
    pedigree: Any = None,
    pedigree_columns: str | Sequence[str] | None = None,
    groups: str | None = None,
    missing: Any = None,
    ploidy: int | None = None,
    qc: bool = True,
    call_rate: float | None = None,
    min_maf: float | None = None,
    max_conflicts: float | None = None,
    duplicates: Duplicates | None = None,
    out: FilePath | None = None,
    format: Literal["csv", "parquet"] = "csv",
    overwrite: bool = False,
    threads: int | None = None,
    quiet: bool = False,
) -> CheckedGenotypes:
    """Read genotypes in any format, check them as a model would, and write those that pass as PLINK's files.

    Parameters
    ----------
    source : path, table, (ids, array), or a list of them
        The genotypes. Several are joined.
    pedigree : path, table or Pedigree, optional
        With it, genotypes are tested against those of their parents.
    pedigree_columns, groups : str, optional
        The pedigree's columns as ``"ID,SIRE,DAM"``, and the prefix of its unknown-parent groups.
    missing : optional
        Codes for no call, such as ``{"genotypes": 9}``, and for missing values in the pedigree.
    ploidy : int, optional
        The copies of each chromosome. By default, as the file shows.
    qc : bool, default True
        If False, only repeated IDs and markers with one allele are dropped.
    call_rate : float, default 0.9
        Animals and markers with a smaller share of calls are dropped.
    min_maf : float, default 0.01
        Markers with a rarer minor allele are dropped.
    max_conflicts : float, default 0.01
        A genotype that is opposite to a parent's at a larger share of the markers is dropped.
    duplicates : {'auto', 'keep', 'drop'}, default 'auto'
        One genotype under two IDs is kept with a note, unless this is 'drop'.
    out : path, optional
        A folder for genotypes.bed, .bim and .fam, and for the tables. Dosages that a .bed cannot hold go into the table
        dosages.
    format : {'csv', 'parquet'}, default 'csv'
        The format of the tables.
    overwrite : bool, default False
        Replace files in `out` that mme did not write; never an input.
    threads : int, optional
        By default, all cores.
    quiet : bool, default False
        Give no notes or progress.

    Returns
    -------
    CheckedGenotypes
        What passed, what was dropped and why, and figures on each marker and animal.

    Raises
    ------
    InputError
        If a file cannot be read, or no animal or marker passes.
    """
    if source is None:
        raise InputError("There are no genotypes. Give a file or a table.")
    given = {
        "genotypes": source,
        "pedigree": pedigree,
        "pedigree_columns": pedigree_columns,
        "groups": groups,
        "missing": missing,
        "ploidy": ploidy,
        "qc": qc,
        "call_rate": call_rate,
        "min_maf": min_maf,
        "max_conflicts": max_conflicts,
        "duplicates": duplicates,
    }
    model = ModelOptions(**without_none(given))
    run = Options.checked({"out": out, "format": format, "overwrite": overwrite, "threads": threads, "quiet": quiet})
    names = [*_PLINK_FILES, GENOTYPE_LIST, *(f"{table}.{run.format}" for table in _TABLES)]
    with working(run), claimed(run.out or None, names, input_files(given), run.overwrite) as folder:
        if folder and (folder / "model.json").exists():
            raise InputError(f"{folder} holds a fit, which has a table of quality of its own. Choose another folder.")
        checked = _checked(model)
        if folder:
            with stage("write", "Writing the genotypes"):
                _save(checked, folder, run.format)
    return checked


def _checked(options: ModelOptions) -> CheckedGenotypes:
    missing = missing_texts(options.missing)
    with headings_read() as headings:
        pedigree = read_pedigree(options, missing)
    assert pedigree is None or isinstance(pedigree, Pedigree)
    check_named_columns(MissingCodes.read(missing), headings, pedigree is not None)
    with stage("read", "Reading the genotypes"):
        animals = [] if pedigree is None else [pedigree._parentage.ids]
        read = read_genotypes(options.genotypes, missing, options.ploidy, animals)
    with stage("quality control", "Checking the genotypes"):
        screen = Screen(read)
        control_quality(screen, options, pedigree, single_step=False)
        passed = screen.passed().genotypes
    return CheckedGenotypes(passed, screen.dropped, _marker_figures(passed), _animal_figures(passed), read.shape)


def _marker_figures(passed: Genotypes) -> pl.DataFrame:
    animal_count = passed.shape[0]
    everyone = np.ones(animal_count, bool)
    call_rates, frequencies = passed.frequencies(everyone)
    heterozygous = passed.by_marker(everyone)[:, _HETEROZYGOUS]
    no_map = pl.DataFrame(schema={"chromosome": pl.String, "position": pl.Int64})
    markers = pl.concat([passed.markers, no_map], how="diagonal_relaxed")
    return markers.select(
        passed.marker_names.alias("marker"),
        "chromosome",
        "position",
        "allele",
        "other",
        frequency=frequencies,
        call_rate=call_rates,
        heterozygosity=heterozygous / (call_rates * animal_count),
    )


def _animal_figures(passed: Genotypes) -> pl.DataFrame:
    marker_count = passed.shape[1]
    call_rates = passed.call_rates(np.ones(marker_count, bool))
    heterozygous = np.rint(passed.by_animal(np.tile(np.arange(4) == _HETEROZYGOUS, (marker_count, 1))))
    shares = heterozygous / np.maximum(call_rates * marker_count, 1)
    return pl.DataFrame({"id": passed.ids, "call_rate": call_rates, "heterozygosity": shares})


def _save(checked: CheckedGenotypes, folder: Path, format: str) -> None:
    passed = checked.genotypes
    tables = {"quality": checked.quality, "frequencies": checked.frequencies, "samples": checked.samples}
    if passed.ploidy != 2 or passed.dosages is not None:
        check_room(passed.name, _BYTES_PER_DOSAGE * passed.shape[0] * passed.shape[1])
        tables["dosages"] = _dosage_table(passed)
    earlier_files = [*_PLINK_FILES, *(f"{table}.{ending}" for table in _TABLES for ending in FORMATS)]
    with staged(folder, earlier_files) as scratch:
        if passed.ploidy == 2:
            write_bed(_as_plink_needs(passed), scratch / "genotypes")
        for name, table in tables.items():
            write_table(table, scratch, name, format)
        files = {path.name: fingerprint(path) for path in sorted(scratch.iterdir())}
        (scratch / GENOTYPE_LIST).write_text(json.dumps({"format_version": 1, "genotype_files": files}, indent=1))
    if passed.ploidy != 2:
        note(f"PLINK's files cannot hold polyploids, so the genotypes are in dosages.{format} alone.")
    elif passed.dosages is not None:
        note(f"genotypes.bed has the dosages rounded to whole calls. dosages.{format} has them as they are.")


def _dosage_table(passed: Genotypes) -> pl.DataFrame:
    repeated = passed.marker_names.filter(passed.marker_names.is_duplicated())
    if len(repeated):
        raise InputError(f"{passed.name} has several markers called {repeated[0]}. Give each a name of its own.")
    return passed.table()


def _as_plink_needs(passed: Genotypes) -> Genotypes:
    """Fill in what the file did not tell of its markers. Refuse names that PLINK would cut in two."""
    for names, kind in ((passed.ids.cast(pl.String), "ID"), (passed.marker_names, "marker")):
        with_blanks = names.filter(names.str.contains(r"\s"))
        if len(with_blanks):
            raise InputError(
                f"{passed.name} has {counted(len(with_blanks), kind)} with a blank, such as '{with_blanks[0]}', which "
                "PLINK's files cannot hold. Write it without; or give the file to --genotypes as it is."
            )
    markers = passed.markers
    is_unnamed = pl.col("allele").is_null()
    if markers["allele"].has_nulls():
        note(f"{passed.name} does not name its alleles, so genotypes.bim calls the counted one B, and the other A.")
    chromosome = pl.col("chromosome").str.replace_all(r"\s", "_") if "chromosome" in markers.columns else pl.lit(None)
    markers = markers.with_columns(
        marker=passed.marker_names,
        chromosome=chromosome.cast(pl.String).replace("", None).fill_null("0"),
        allele=pl.col("allele").fill_null("B"),
        other=pl.when(is_unnamed).then(pl.lit("A")).otherwise(pl.col("other").fill_null("0")),
    )
    return replace(passed, markers=markers)
