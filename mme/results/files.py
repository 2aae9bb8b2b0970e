"""A fit as a folder: tables, summary.json, and the data that the model is rebuilt from. No pickle."""

import json
import math
import re
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mme import ranks
from mme.errors import InputError
from mme.inference.reparameterised import Reparameterised, Source, genomics_of, original
from mme.io.folders import FORMATS, claimed, settle, staged, write_table
from mme.io.parentage import Parentage
from mme.io.pieces import write_joined
from mme.journal import Journal
from mme.model.design import Design
from mme.model.matrices import MatrixSource
from mme.model.numbered import NumberedSource
from mme.model.sources import FormulaSource
from mme.options import Options
from mme.relationship.given import GivenMatrix
from mme.relationship.pedigree import Pedigree
from mme.results.content import Content
from mme.results.packing import Arrays, packed, sparse_arrays, sparse_of, unpacked
from mme.results.tables import LABELS, changed_column, column_types, describe, in_order, labels_of, read_table

FORMAT_VERSION = 2
TABLES = (
    "variances",
    "fixed",
    "random",
    "contrasts",
    "tests",
    "anova",
    "strata",
    "strata-fixed",
    "indices",
    "curve",
    "markers",
    "quality",
    "residual-model",
)
REPORT = "report.html"
_RECORDS, _PEDIGREE, _ARRAYS = "model-records.parquet", "model-pedigree.parquet", "model-arrays.npz"
_BESIDE = re.compile(r"solutions(\.orig)?|yhat_residual|renadd\d+\.ped")
_BY_LEVEL = {"random": ("term",), "indices": ("index", "trait")}  # tables of which each MPI rank has a part


def version_of(source: Source) -> int:
    """Return the oldest format that holds a model, so that older releases open what they can."""
    return FORMAT_VERSION if genomics_of(source) or isinstance(original(source), NumberedSource) else 1


def file_names(tables: Iterable[str], format: str) -> list[str]:
    """Return the files of a fit with these tables beside the three that all have."""
    names = [f"{table}.{format}" for table in ("variances", "fixed", "random", *tables)]
    return [*names, _RECORDS, _PEDIGREE, _ARRAYS, "model.json", "summary.json"]


def result_files(options: Options, genomic: bool = False) -> list[str]:
    """Return the files that a run will write, as far as its options tell."""
    asked = {
        "contrasts": options.contrast is not None or options.means is not None,
        "tests": options.wald,
        "indices": any(option is not None for option in (options.index, options.curve, options.total)),
        "curve": options.curve is not None or options.total is not None,
        "anova": options.method == "anova",
        "strata": options.method == "sde",
        "markers": genomic,
        "quality": genomic,
    }
    names = file_names([table for table, is_asked in asked.items() if is_asked], options.format)
    return [*names, REPORT] if options.report else names


def save(
    content: Content,
    folder: Path,
    format: str = "csv",
    beside: Callable[[Path], None] | None = None,
    overwrite: bool = False,
) -> None:
    """`beside` writes further files of the set into the folder that it is given."""
    arrays = sparse_arrays("constraints", content.constraints)
    if content.covariance is not None:
        arrays["covariance"] = content.covariance
    names = file_names(content.tables, format)
    with claimed(folder, names, content.inputs, overwrite), staged(folder, _saved_files(folder)) as scratch:
        tables = {}
        for name, table in content.tables.items():
            if format == "parquet" and name == "random":
                table = table.cast({"level": pl.String})
            if name in _BY_LEVEL:
                write_joined(table, scratch, name, format, _BY_LEVEL[name])
            elif ranks.index() == 0:
                write_table(table, scratch, name, format)
            tables[name] = {
                "rows": ranks.total(len(table)) if name in _BY_LEVEL else len(table),
                "columns": column_types(table),
            }
            if not (ranks.divided() and name in _BY_LEVEL):
                tables[name] |= describe(name, table)
        source = _save_source(content.source, scratch, arrays)
        if ranks.index():
            return
        ours = set(scratch.iterdir())
        if beside:
            beside(scratch)
        further = sorted(path.name for path in set(scratch.iterdir()) - ours)
        sizes = {
            name: (scratch / name).stat().st_size for name in (*further, *(f"{table}.{format}" for table in tables))
        }
        np.savez(scratch / _ARRAYS, **arrays)
        model = {"format_version": version_of(content.source), "format": format, "pandas": content.pandas}
        _write_json(
            scratch / "model.json", model | {"tables": tables, "source": source, "beside": further, "bytes": sizes}
        )
        _write_json(scratch / "summary.json", content.summary)


def load(folder: Path) -> Content:
    try:
        settle(folder)
        if not (folder / "model.json").exists():
            raise InputError(f"{folder} holds no saved fit: model.json is missing. Give a folder that mme wrote.")
        model, summary = (json.loads((folder / name).read_text("utf-8")) for name in ("model.json", "summary.json"))
        if (version := max(model["format_version"], summary["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{folder} has format version {version}; this mme reads up to {FORMAT_VERSION}. Upgrade mme."
            )
        with (folder / _ARRAYS).open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        source = _load_source(model["source"], folder, arrays)
        tables = _load_tables(folder, model, source)
        return Content(
            summary, tables, arrays.get("covariance"), sparse_of("constraints", arrays), source, model["pandas"]
        )
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, pl.exceptions.PolarsError) as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise InputError(f"{folder} is damaged or was edited ({cause}). Restore its files, or fit again.") from None


def _load_tables(folder: Path, model: dict[str, Any], source: Source) -> dict[str, pl.DataFrame]:
    """Read the tables. The design is rebuilt only for one that has changed, or was saved without checks."""

    @cache
    def design() -> Design:
        with Journal(silent=True).open():
            return source.design()

    tables = {}
    for name in (name for name in TABLES if name in model["tables"]):
        path, saved = folder / f"{name}.{model['format']}", model["tables"][name]
        table, has_checks = read_table(path, saved, model.get("bytes", {}).get(path.name)), "sums" in saved
        change = changed_column(name, table, saved) if has_checks else None
        if name in LABELS and (change or not has_checks):
            ordered = in_order(table, _row_labels(name, table, design(), source))
            if ordered is None:
                raise ValueError(f"the rows of {path.name} are not those of the model")
            table = ordered
            change = changed_column(name, table, saved) if has_checks else None
        if change:
            raise ValueError(f"{path.name} has changed in its {change}")
        if name in LABELS and not has_checks and table["estimate"].has_nulls():
            raise ValueError(f"{path.name} lacks an estimate")
        tables[name] = table
    return tables


def _row_labels(name: str, table: pl.DataFrame, design: Design, source: Source) -> pl.DataFrame:
    if name != "markers":
        return labels_of(name, design, None)
    genomics = genomics_of(source)
    assert genomics
    labels = labels_of(name, design, genomics.markers.genotypes.marker_names)
    return labels.filter(pl.col("term").is_in(table["term"].unique().to_list()))


def _saved_files(folder: Path) -> list[str]:
    """Return the files that a fit in this folder may have. `staged` removes only those that mme wrote."""
    try:
        beside = json.loads((folder / "model.json").read_text("utf-8"))["beside"]
        beside = [name for name in beside if _BESIDE.fullmatch(name)]
    except (OSError, ValueError, KeyError, TypeError):
        beside = []
    return [*(f"{table}.{format}" for table in TABLES for format in FORMATS), _RECORDS, _PEDIGREE, REPORT, *beside]


def plain(value: Any) -> Any:
    """Return a value as JSON can hold it: NumPy's types as Python's, and no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(plain(content), indent=1, ensure_ascii=False) + "\n", "utf-8")


def _save_source(source: Source, folder: Path, arrays: Arrays, depth: int = 0) -> dict[str, Any]:
    if isinstance(source, Reparameterised):
        arrays |= sparse_arrays(f"K{depth}", source.functions)
        return {
            "kind": "reparameterised",
            "names": source.names,
            "of": _save_source(source.source, folder, arrays, depth + 1),
        }
    if isinstance(source, MatrixSource):
        arrays |= {"y": source.y} | ({} if source.weights is None else {"weights": source.weights})
        arrays |= sparse_arrays("X", source.x)
        for i, (z, inverse) in enumerate(zip(source.z, source.inverses, strict=True)):
            arrays |= sparse_arrays(f"Z{i}", z) | ({} if inverse is None else sparse_arrays(f"inverse{i}", inverse))
        return {"kind": "matrices", "names": source.names}
    if isinstance(source, NumberedSource):
        return {"kind": "numbered", "model": packed(source, "model", arrays)}
    write_joined(source.records, folder, Path(_RECORDS).stem, "parquet")
    pedigree = None
    if source.pedigree is not None:
        parentage = source.pedigree._parentage
        rows = pl.DataFrame({"id": parentage.ids, "sire_row": parentage.sire, "dam_row": parentage.dam})
        rows = rows if parentage.years is None else rows.with_columns(year=parentage.years)
        write_joined(rows, folder, Path(_PEDIGREE).stem, "parquet")
        pedigree = {"grandsires": parentage.grandsires, "groups": parentage.groups}
    for i, given in enumerate(source.matrices.values()):
        arrays |= sparse_arrays(f"given{i}", given.inverse) | {f"given{i}.levels": np.array(given.levels.to_list())}
    settings = {
        f.name: getattr(source, f.name)
        for f in fields(source)
        if f.name not in ("records", "pedigree", "matrices", "genomics")
    }
    saved = {"kind": "formulas", "pedigree": pedigree, "matrices": list(source.matrices), "settings": settings}
    return saved | ({"genomics": packed(source.genomics, "genomics", arrays)} if source.genomics else {})


def _load_pedigree(saved: dict[str, Any], folder: Path) -> Pedigree:
    rows = pl.read_parquet((folder / _PEDIGREE).read_bytes())
    sire, dam = (rows[name].cast(pl.Int32).to_numpy(writable=True) for name in ("sire_row", "dam_row"))
    if not all(((own >= -1 - len(saved["groups"])) & (own < np.arange(len(rows)))).all() for own in (sire, dam)):
        raise ValueError("the saved pedigree is not in order")
    years = rows["year"].to_numpy() if "year" in rows.columns else None
    return Pedigree._of(
        Parentage("the pedigree", rows["id"], sire, dam, saved["grandsires"], tuple(saved["groups"]), years)
    )


def _load_source(saved: dict[str, Any], folder: Path, arrays: Arrays, depth: int = 0) -> Source:
    if saved["kind"] == "reparameterised":
        inner = _load_source(saved["of"], folder, arrays, depth + 1)
        return Reparameterised(inner, sparse_of(f"K{depth}", arrays), tuple(saved["names"]))
    if saved["kind"] == "matrices":
        z, inverses = (
            [sparse_of(f"{name}{i}", arrays) for i in range(len(saved["names"]))] for name in ("Z", "inverse")
        )
        return MatrixSource.checked(
            arrays["y"], sparse_of("X", arrays), z, inverses, saved["names"], arrays.get("weights")
        )
    if saved["kind"] == "numbered":
        return unpacked(saved["model"], "model", arrays)
    records = pl.read_parquet((folder / _RECORDS).read_bytes())
    pedigree = _load_pedigree(saved["pedigree"], folder) if saved["pedigree"] else None
    matrices = {
        name: GivenMatrix(pl.Series(arrays[f"given{i}.levels"]), sparse_of(f"given{i}", arrays))
        for i, name in enumerate(saved["matrices"])
    }
    settings: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value for name, value in saved["settings"].items()
    }
    settings["genomics"] = unpacked(saved.get("genomics"), "genomics", arrays)
    return FormulaSource(records=records, pedigree=pedigree, matrices=matrices, **settings)
