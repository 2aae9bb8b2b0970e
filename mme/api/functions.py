"""The functions that build a model and run it once."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Unpack

from mme.api.evaluation import claimed_out
from mme.api.model import Model, split_options
from mme.api.responses import response_headings
from mme.io.missing import missing_texts
from mme.io.tables import headings_read
from mme.options import ModelOptions, Options, input_files, keywords, run_options, without_none
from mme.options.declaration import Command
from mme.options.documentation import takes_options
from mme.options.types import Numbers, Table, Texts, Variances
from mme.results.collection import Fits
from mme.results.files import result_files
from mme.results.fit import Fit


@takes_options("fit")
def fit(formula: Texts, records: Table, **options: Unpack[keywords.FitKeywords]) -> Fit:
    """Estimate the variances, then give BLUE and BLUP.

    Parameters
    ----------
    formula : str or list of str
        The model in lme4's notation, or one for each trait.
    records : path or table
        A file of records, or a pandas, Polars or Arrow table.

    Returns
    -------
    Fit
        It is returned even if the estimator did not converge: see `Fit.converged`.

    Raises
    ------
    FormulaError
        If a formula cannot be read.
    InputError
        If a file, a table or an option cannot be used.
    ModelError
        If the variances cannot be estimated from these data, or by this method.

    Examples
    --------
    >>> fit = mme.fit("milk ~ C(lact) + (1|id) + (1|ped(id))", records, pedigree=pedigree)
    """
    with _model_for("fit", formula, records, options) as (model, of_run):
        return model.fit(**of_run)


@takes_options("blup")
def blup(
    formula: Texts, records: Table, variances: Variances | None = None, **options: Unpack[keywords.BlupKeywords]
) -> Fit:
    """Give BLUE and BLUP at given variances.

    Parameters
    ----------
    formula : str or list of str
        The model in lme4's notation, or one for each trait.
    records : path or table
        A file of records, or a pandas, Polars or Arrow table.
    variances : dict, list, path, table or Fit
        A dict by term, whose values may be matrices; a list in the order of `Model.parameters`; a variances.csv or its
        table; or an earlier fit.

    Returns
    -------
    Fit

    Raises
    ------
    FormulaError
        If a formula cannot be read.
    InputError
        If a variance is lacking, or a file, a table or an option cannot be used.
    ModelError
        If the equations cannot be built or solved.

    Examples
    --------
    >>> fit = mme.blup("y ~ C(hys) + (1|ped(id))", records, {"ped(id)": 30, "residual": 70}, pedigree=pedigree)
    """
    with _model_for("blup", formula, records, {"variances": variances, **options}) as (model, of_run):
        return model.blup(**of_run)


@takes_options("blup_many")
def blup_many(
    formula: Texts,
    records: Table,
    Y: Texts | Table | Numbers | None = None,
    variances: Variances | None = None,
    **options: Unpack[keywords.BlupManyKeywords],
) -> Fits:
    """Give BLUE and BLUP for many responses, for many sets of variances, or for each pair of them.

    Parameters
    ----------
    formula : str or list of str
        The model in lme4's notation, or one for each trait.
    records : path or table
        A file of records, or a pandas, Polars or Arrow table.
    Y : array, table or names, optional
        An array or a table with a row for each row of the records, or names of the records' columns, which may hold
        `*`. None keeps the formula's response.
    variances : dict, list, path, table or Fit
        One set, as `blup` takes it, or a list of sets.

    Returns
    -------
    Fits
        With `out`, each result goes to a folder of its own as it is found, and none is held in memory.

    Raises
    ------
    FormulaError
        If a formula cannot be read.
    InputError
        If a variance is lacking, or a file, a table or an option cannot be used.
    ModelError
        If the equations cannot be built or solved.

    Examples
    --------
    >>> fits = mme.blup_many("y1 ~ C(hys) + (1|ped(id))", records, ["y1", "y2"], variances, pedigree=pedigree)
    """
    given = {"responses": Y, "variances": variances} | without_none(options)
    with _model_for("blup_many", formula, records, given) as (model, of_run):
        return model.blup_many(**of_run)


@takes_options("compare")
def compare(formula: Texts, records: Table, **options: Unpack[keywords.CompareKeywords]) -> Any:
    """Estimate the variances by every estimator.

    Parameters
    ----------
    formula : str or list of str
        The model in lme4's notation, or one for each trait.
    records : path or table
        A file of records, or a pandas, Polars or Arrow table.

    Returns
    -------
    table
        The estimates of each estimator that applies, and the reason for each that does not. It is pandas' if the
        records were, and otherwise Polars'.

    Raises
    ------
    FormulaError
        If a formula cannot be read.
    InputError
        If a file, a table or an option cannot be used.
    ModelError
        If no estimator applies.
    """
    with _model_for("compare", formula, records, options) as (model, of_run):
        return model.compare(**of_run)


@contextmanager
def _model_for(
    command: Command, formula: Texts, records: Table, options: Mapping[str, Any]
) -> Iterator[tuple[Model, dict[str, Any]]]:
    """Yield the model and the options of its run. Those are checked, and `out` is claimed, before the slow reading."""
    of_model, of_run = split_options(options)
    checked = Options.checked(of_run, run_options(command))
    with claimed_out(checked, _files_written(command, checked), input_files({"records": records, **of_model})):
        of_model["missing"] = missing_texts(ModelOptions(**of_model).missing)  # checked for its type, and read once
        with headings_read(response_headings(checked.responses, of_model["missing"])):
            model = Model(formula, records, threads=checked.threads, quiet=checked.quiet, **of_model)
        yield model, of_run


def _files_written(command: Command, options: Options) -> list[str]:
    if command == "compare":
        return [f"compare.{options.format}"]
    if command == "blup_many":
        return [f"runs.{options.format}"]
    return result_files(options)
