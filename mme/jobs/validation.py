"""Forward and k-fold validation, as a batch: one run on all the records, and one without each set of them."""

import json
import os
import tempfile
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import polars as pl

from mme.arrays import Mask
from mme.errors import InputError, ModelError
from mme.io.authorship import written_by_mme
from mme.io.folders import check_replaceable, claimed, staged, write_table
from mme.io.frames import is_pandas, to_pandas
from mme.io.tables import Table
from mme.jobs.batch import batch
from mme.jobs.job_file import are_paths
from mme.jobs.scoring import score_table, scores
from mme.jobs.splits import cutoff_texts, fold_splits, forward_splits
from mme.model.sources.formulas import FormulaSource
from mme.options import (
    MODEL_OPTIONS,
    ModelOptions,
    Options,
    input_files,
    keywords,
    run_options,
    without_none,
)
from mme.options.documentation import takes_options
from mme.options.headings.estimation import EstimationOptions
from mme.relationship.pedigree.pedigree import Pedigree
from mme.results.files import file_names
from mme.results.fit import load
from mme.runtime.journal import Journal, note
from mme.runtime.session import working

_DEFAULT_FOLDS = 5


@takes_options("validate")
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
    **options: Unpack[keywords.ValidateKeywords],
) -> Any:
    """Return the bias, dispersion and accuracy of breeding values, and the error of predictions, for records left out.

    The model is run on all the records, and then without each set of them. The breeding values are compared by the
    LR method (linear regression of the whole run's on the partial run's).

    Parameters
    ----------
    formula : str or list of str
        The model, or one formula for each trait.
    records : path or table
        The records.
    forward : str, optional
        A column of years or dates. The records from each `cutoff` on are left out. If the records have no such column,
        a name such as "year" stands for the pedigree's year of birth.
    cutoff : number, date or a list of them, optional
        By default, the one that leaves out about the latest fifth of the records.
    folds : int, optional
        Without `forward`, each of this many sets is left out in turn. The default is 5.
    fold_by : str, optional
        The column whose levels are dealt into folds. By default the animals are, or without a genetic term the records.
    jobs, executor, scheduler : optional
        Where the runs take place, as for `batch`. A scheduler needs `out`.
    **options
        Listed below. Without variances, they are estimated from all the records. `seed` also deals the folds.

    Returns
    -------
    DataFrame
        A row for each split and genetic effect, and for folds their mean; pandas if the records are, else Polars.
        Each statistic has a 95% bootstrap interval, as in `bias_lower` and `bias_upper`.
        With `out` it is also saved there, beside each run's results.

    Raises
    ------
    InputError
        If an input or an option has a fault, or a matrix or the genotypes are not given as files.
    FormulaError
        If a formula cannot be read.
    PedigreeError
        If the pedigree has faults.
    ModelError
        If the model cannot be built, or a run fails or does not converge.
    """
    cutoffs = cutoff_texts(cutoff)
    if (forward and (folds is not None or fold_by)) or (cutoffs and not forward):
        raise InputError("Give --forward COLUMN, with any --cutoff; or --folds K, with any --fold-by; not both.")
    run = without_none(options)
    model = {name: run.pop(name) for name in MODEL_OPTIONS if name in run}
    checked = Options.checked(run, run_options("validate"))
    inputs = input_files({"records": records, **model, **run})
    formulas = list(formula) if isinstance(formula, list | tuple) else [formula]
    if scheduler and not checked.out:
        raise InputError("With --scheduler, give --out: a folder that the workers can reach.")
    with working(checked), ExitStack() as stack:
        folder = checked.out or stack.enter_context(tempfile.TemporaryDirectory())
        out = Path(folder).expanduser().absolute()
        stack.enter_context(claimed(out, [f"validation.{checked.format}", "jobs.csv"], inputs, checked.overwrite))
        source, design = FormulaSource.read(formulas, records, ModelOptions(**model))
        with Journal(silent=True).open():  # its notes were given as the model was read
            table = source.new_table(records, "the table of records")
        animal = next((term.columns[0] for term in design.terms if term.genetic), None)
        if forward:
            pedigree = source.pedigree if isinstance(source.pedigree, Pedigree) else None
            splits = forward_splits(table, forward, cutoffs, animal, pedigree)
        else:
            splits = fold_splits(table, _DEFAULT_FOLDS if folds is None else folds, fold_by or animal, checked.seed)
        for name in ("whole", *splits):
            check_replaceable(out / name, file_names((), "csv"), inputs, checked.overwrite)
        with claimed(out / "splits", (), inputs, checked.overwrite):
            model = _with_inputs_written(source.records, model, splits, out / "splits")
        outcomes = batch(
            _jobs(source.formulas, model, run, list(splits), out),
            out,
            jobs=jobs,
            executor=executor,
            scheduler=scheduler,
            overwrite=checked.overwrite,
            quiet=checked.quiet,
        )
        _check_outcomes(outcomes)
        whole = load(out / "whole")
        rows = []
        generator = np.random.default_rng(checked.seed)
        for name, left_out in splits.items():
            of_split = scores(design, source.records, whole, load(out / name), left_out, generator)
            rows += [{"split": name, **row} for row in of_split]
        result = score_table(rows, with_means=not forward)
        if animal and not result["animals"].sum():
            note(
                "No animal has all its records left out, so there are no LR statistics. Split by year of birth, or "
                "by animal."
            )
        with staged(out) as scratch:
            write_table(result, scratch, "validation", checked.format)
    return to_pandas(result) if is_pandas(records) else result


def _check_outcomes(outcomes: pl.DataFrame) -> None:
    for name, status, _, message in outcomes.rows():
        if status in ("failed", "unconverged"):
            raise ModelError(f"The run '{name}' is {status}. {message}")


def _jobs(
    formulas: Sequence[str], model: dict[str, Any], run: dict[str, Any], splits: list[str], out: Path
) -> dict[str, Any]:
    """Return the batch: the run on all records, which settles the variances, and BLUP with those for each split."""
    defaults = model | {"formula": list(formulas), "reliability": "none"} | _among(run, "solver", "tolerance")
    variances = _among(run, "var", "variances")
    if variances and "method" not in run:
        whole = {"name": "whole", "command": "blup", **variances}
    else:
        estimating = _among(run, *(option.name for option in fields(EstimationOptions)))
        whole = {"name": "whole", "command": "fit", **variances, **estimating}
    partial = [{"name": name, "command": "blup", "variances": out / "whole/variances.csv"} for name in splits]
    entries = [entry | {"records": out / f"splits/{entry['name']}.parquet"} for entry in (whole, *partial)]
    return {"defaults": defaults, "job": entries}


def _among(options: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}


def _with_inputs_written(
    records: pl.DataFrame, model: dict[str, Any], splits: dict[str, Mask], folder: Path
) -> dict[str, Any]:
    """Write each run's records, and a pedigree that is no file, where any worker can read them.

    Return the model's options with that pedigree's path.
    """
    for matrices in (model.get("matrix"), model.get("inverse")):
        if isinstance(matrices, dict) and not all(isinstance(path, str | os.PathLike) for path in matrices.values()):
            raise InputError("Validation runs as a batch, so a matrix must be given as a file.")
    if "genotypes" in model and not are_paths(model["genotypes"]):
        raise InputError("Validation runs as a batch, so genotypes must be given as a file.")
    with staged(folder) as scratch:
        for name, left_out in {"whole": np.zeros(len(records), bool), **splits}.items():
            write_table(records.filter(~left_out), scratch, name, "parquet")
        if "pedigree" in model and not are_paths(model["pedigree"]):
            model = model | {"pedigree": _pedigree_paths(model["pedigree"], scratch, folder)}
        # Those of earlier runs stay, and stay listed, so that a later run may replace them.
        earlier = filter(written_by_mme, folder.glob("*.parquet"))
        listed = sorted({path.stem for path in (*scratch.iterdir(), *earlier)})
        (scratch / "splits.json").write_text(json.dumps({"format_version": 1, "splits": listed}))
    return model


def _pedigree_paths(pedigrees: Any, scratch: Path, folder: Path) -> Any:
    """Return the path of a pedigree, or of each in a list."""
    if not isinstance(pedigrees, list | tuple):
        return _pedigree_path(pedigrees, "pedigree", scratch, folder)
    return [_pedigree_path(pedigree, f"pedigree-{n}", scratch, folder) for n, pedigree in enumerate(pedigrees, 1)]


def _pedigree_path(pedigree: Any, name: str, scratch: Path, folder: Path) -> str | os.PathLike[str]:
    """A pedigree that is no file is written into `scratch`, on its way to `folder`."""
    if isinstance(pedigree, str | os.PathLike):
        return pedigree
    if isinstance(pedigree, Pedigree):
        if pedigree.groups:
            raise InputError("Validation runs as a batch. Give a pedigree with groups as a file or a table.")
        pedigree = pedigree.table()
    table = Table(pedigree, "the pedigree")
    table.load(table.names)
    write_table(table.loaded(), scratch, name, "parquet")
    return folder / f"{name}.parquet"
