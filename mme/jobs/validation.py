"""Forward and k-fold validation, as a batch: one run on all the records, and one without each set of them."""

import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mme.arrays import Mask, Vector
from mme.errors import InputError, ModelError
from mme.inference import prediction
from mme.inference.validation import LR_COLUMNS, correlation, lr_rows
from mme.io.authorship import written_by_mme
from mme.io.folders import check_replaceable, claimed, staged, write_table
from mme.io.labels import lookup
from mme.io.tables import Table, is_pandas, to_pandas
from mme.jobs.batch import batch
from mme.jobs.job_file import are_paths
from mme.jobs.splits import fold_splits, forward_splits
from mme.model.design import Design
from mme.model.sources.formulas import FormulaSource
from mme.options import MODEL_OPTIONS, VALIDATE_OPTIONS, ModelOptions, Options, input_files, texts
from mme.relationship.pedigree.pedigree import Pedigree
from mme.results.files import file_names
from mme.results.fit import Fit, load
from mme.runtime.journal import Journal, note
from mme.runtime.session import working

_SCHEMA: dict[str, Any] = dict.fromkeys(("split", "term", "trait", "effect"), pl.String) | {"animals": pl.Int64}
_SCHEMA |= dict.fromkeys(LR_COLUMNS, pl.Float64) | {
    "records": pl.Int64,
    "predictive_ability": pl.Float64,
    "rmse": pl.Float64,
}
_DEFAULT_FOLDS = 5


def validate(
    formula: str | Sequence[str],
    records: Any,
    *,
    forward: str | None = None,
    cutoff: Any = None,
    folds: int | None = None,
    fold_by: str | None = None,
    jobs: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> Any:
    """Return the bias, dispersion and accuracy of breeding values, and the error of predictions, for records left out.

    `forward` names a year or date column, and the records from each `cutoff` on are left out. Otherwise each of
    `folds` sets of animals is, or of the levels of `fold_by`. Without variances, they are estimated from all records.
    """
    if (forward and (folds is not None or fold_by)) or (texts(cutoff) and not forward):
        raise InputError("Give --forward COLUMN, with any --cutoff; or --folds K, with any --fold-by; not both.")
    given = {name: value for name, value in options.items() if value is not None}
    model = {name: given.pop(name) for name in MODEL_OPTIONS if name in given}
    checked = Options.checked(given, VALIDATE_OPTIONS)
    inputs = input_files({"records": records, **model, **given})
    formulas = list(formula) if isinstance(formula, list | tuple) else [formula]
    if scheduler and not checked.out:
        raise InputError("With --scheduler, give --out: a folder that the workers can reach.")
    with working(checked), ExitStack() as stack:
        out = Path(checked.out or stack.enter_context(tempfile.TemporaryDirectory())).expanduser().absolute()
        stack.enter_context(claimed(out, [f"validation.{checked.format}", "jobs.csv"], inputs, checked.overwrite))
        source, design = FormulaSource.read(formulas, records, ModelOptions(**model))
        with Journal(silent=True).open():  # its notes were given as the model was read
            table, pedigree = source.new_table(records, "the table of records"), source.pedigree
        animal = next((term.columns[0] for term in design.terms if term.genetic), None)
        if forward:
            splits = forward_splits(
                table, forward, texts(cutoff), animal, pedigree if isinstance(pedigree, Pedigree) else None
            )
        else:
            splits = fold_splits(table, _DEFAULT_FOLDS if folds is None else folds, fold_by or animal, checked.seed)
        for name in ("whole", *splits):
            check_replaceable(out / name, file_names((), "csv"), inputs, checked.overwrite)
        with claimed(out / "splits", (), inputs, checked.overwrite):
            entries = _jobs(source, model, given, splits, out)
        done = batch(
            entries,
            out,
            jobs=jobs,
            executor=executor,
            scheduler=scheduler,
            overwrite=checked.overwrite,
            quiet=checked.quiet,
        )
        for name, status, _, message in done.filter(pl.col("status").is_in(["failed", "unconverged"])).rows()[:1]:
            raise ModelError(f"The run '{name}' is {status}. {message}")
        whole = load(out / "whole")
        rows = [
            {"split": name, **row}
            for name, left_out in splits.items()
            for row in _rows(design, source, whole, load(out / name), left_out)
        ]
        result = _with_means(pl.DataFrame(rows, _SCHEMA).fill_nan(None), averaged=not forward)
        if animal and not result["animals"].sum():
            note(
                "No animal has all its records left out, so there are no LR statistics. Split by year of birth, or "
                "by animal."
            )
        with staged(out) as scratch:
            write_table(result, scratch, "validation", checked.format)
    return to_pandas(result) if is_pandas(records) else result


def _jobs(
    source: FormulaSource, model: dict[str, Any], given: dict[str, Any], splits: dict[str, Mask], out: Path
) -> dict[str, Any]:
    """Write each run's records, and a pedigree that is no file, where any worker can read them."""
    common = model | {"formula": list(source.formulas), "reliability": "none"}
    common |= {name: given[name] for name in ("solver", "tolerance") if name in given}
    if any(
        not isinstance(own, str | os.PathLike)
        for name in ("matrix", "inverse")
        if isinstance(model.get(name), dict)
        for own in model[name].values()
    ):
        raise InputError("Validation runs as a batch, so a matrix must be given as a file.")
    if not are_paths(model.get("genotypes", "")):
        raise InputError("Validation runs as a batch, so genotypes must be given as a file.")
    with staged(out / "splits") as scratch:
        for name, left_out in {"whole": np.zeros(len(source.records), bool), **splits}.items():
            write_table(source.records.filter(~left_out), scratch, name, "parquet")
        if not are_paths(model.get("pedigree", "")):
            common["pedigree"] = _pedigree_files(model["pedigree"], scratch, out / "splits")
        # Those of earlier runs stay, and stay listed, so that a later run may replace them.
        earlier = filter(written_by_mme, (out / "splits").glob("*.parquet"))
        listed = sorted({path.stem for path in (*scratch.iterdir(), *earlier)})
        (scratch / "splits.json").write_text(json.dumps({"format_version": 1, "splits": listed}))
    known: dict[str, Any] = {name: given[name] for name in ("var", "variances") if name in given}
    estimating = {name: given[name] for name in ("method", "restrict", "traces", "probes", "seed") if name in given}
    whole: dict[str, Any] = {"name": "whole", "command": "blup" if known and "method" not in given else "fit", **known}
    entries = [whole | (estimating if whole["command"] == "fit" else {})]
    entries += [{"name": name, "command": "blup", "variances": out / "whole/variances.csv"} for name in splits]
    return {
        "defaults": common,
        "job": [entry | {"records": out / f"splits/{entry['name']}.parquet"} for entry in entries],
    }


def _pedigree_files(given: Any, scratch: Path, folder: Path) -> Any:
    """Return the path of a pedigree, or of each in a list. One that is no file is written, on its way to `folder`."""
    several, paths = isinstance(given, list | tuple), list[Any]()
    for place, pedigree in enumerate(given if several else [given], 1):
        if isinstance(pedigree, str | os.PathLike):
            paths.append(pedigree)
            continue
        if isinstance(pedigree, Pedigree) and pedigree.groups:
            raise InputError("Validation runs as a batch. Give a pedigree with groups as a file or a table.")
        table = Table(pedigree.table() if isinstance(pedigree, Pedigree) else pedigree, "the pedigree")
        table.load(table.names)
        name = f"pedigree-{place}" if several else "pedigree"
        write_table(table.loaded(), scratch, name, "parquet")
        paths.append(folder / f"{name}.parquet")
    return paths if several else paths[0]


def _aligned(design: Design, partial: Fit) -> Vector:
    """Return the partial run's random effects on the whole one's levels, with 0 for a level that it lacks."""
    values = np.zeros(sum(term.z.shape[1] for term in design.terms))
    tables = partial._content.tables["random"].partition_by("term", "trait", "effect", as_dict=True)
    for term, own in zip(design.terms, design.random_slices, strict=True):
        for slot, names in enumerate(term.covariance.slots):
            if (table := tables.get((term.name, *names))) is not None:
                values[own][slot :: term.width] = np.append(table["estimate"], 0)[lookup(term.levels, table["level"])]
    return values


def _rows(design: Design, source: FormulaSource, whole: Fit, partial: Fit, left_out: Mask) -> Iterator[dict[str, Any]]:
    beta, values, out = whole._estimates("fixed"), _aligned(design, partial), left_out[design.record]
    groups = prediction.fitted(design, 0 * beta, design.group_effects(beta[:, None])[:, 0])
    corrected, predicted = design.y - design.fixed_times(beta) + groups, prediction.fitted(design, 0 * beta, values)
    forecast = np.full((design.height, len(design.traits)), np.nan)
    with Journal(silent=True).open():
        forecast[left_out] = partial.predict(source.records.filter(left_out)).reshape(-1, len(design.traits))
    errors, by_trait = design.y - forecast[design.record, design.trait], {}
    for t, trait in enumerate(design.traits):
        own = out & (design.trait == t)
        known = errors[own & ~np.isnan(errors)]
        by_trait[trait] = {
            "trait": trait,
            "records": int(own.sum()),
            "predictive_ability": correlation(corrected[own], predicted[own]),
            "rmse": np.sqrt(np.mean(known**2)) if len(known) else None,
        }
    rows, covariances = list[dict[str, Any]](), design.parameters.matrices(whole._estimates("variances"))
    for term, part, covariance in zip(design.terms, design.random_slices, covariances, strict=False):
        if term.genetic:
            rows += lr_rows(design, term, covariance, left_out, whole._estimates("random")[part], values[part])
    yield from (row | by_trait[row["trait"]] for row in rows)
    yield from (row for trait, row in by_trait.items() if all(own["trait"] != trait for own in rows))


def _with_means(table: pl.DataFrame, averaged: bool) -> pl.DataFrame:
    means = table.group_by("term", "trait", "effect", maintain_order=True).agg(
        pl.col(pl.Float64).mean(), pl.col(pl.Int64).sum()
    )
    return pl.concat([table, means.with_columns(split=pl.lit("mean")).select(*_SCHEMA)]) if averaged else table
