"""The arguments and options that commands share, under the names that the Python API gives them."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from types import NoneType
from typing import Annotated, Any, get_args, get_origin

from typer import Argument, Option
from typer.models import OptionInfo

from mme.errors import InputError
from mme.options import CHOICES, LISTED_OPTIONS, ModelOptions, one_or_list

Records = Annotated[str, Argument(metavar="RECORDS", help="A table of records: CSV or other text, Parquet or .xlsx.")]
Formulas = Annotated[
    list[str], Argument(metavar="FORMULA...", help="The model in lme4's notation, or one for each trait.")
]

# Each option's type, what stands for its value in the help, and the help.
_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "pedigree": (list[str], "FILE", "Columns id, sire and dam, for ped(id); several are merged."),
    "pedigree_columns": (str, "ID,SIRE,DAM", "Which columns of the pedigree these are."),
    "groups": (str, "PREFIX", "Parent codes that start so are unknown-parent groups."),
    "group_years": (int, "N", "Group unknown parents by periods of N birth years."),
    "random_groups": (bool, "", "Take the groups as random, not fixed."),
    "inbreeding": (bool, "", "Build A-inverse as if no animal were inbred."),
    "genotypes": (list[str], "FILE", "PLINK .bed or .raw, BLUPF90 text or a table; several are joined."),
    "qc": (bool, "", "Drop only repeated IDs and markers with one allele."),
    "call_rate": (float, "X", "Drop animals and markers with fewer calls. Default 0.9."),
    "min_maf": (float, "X", "Drop markers with a rarer minor allele. Default 0.01."),
    "max_conflicts": (float, "X", "Drop genotypes opposite to a parent's at more markers. Default 0.01."),
    "duplicates": (str, "NAME", "One genotype under two IDs; auto drops it in single step"),
    "blend": (float, "X", "Single step: the share of A22 in G. Default 0.05."),
    "tuning": (bool, "", "Single step: do not match G's means to A22's."),
    "core": (int, "N", "APY's core animals; 0 is exact. Default: 10,000 if over 15,000 are genotyped."),
    "defaults": (str, "NAME", "Follow older or current versions of BLUPF90"),
    "matrix": (list[str], "NAME=FILE", "A covariance matrix, for cov(id, NAME)."),
    "inverse": (list[str], "NAME=FILE", "The inverse of such a matrix."),
    "diagonal": (list[str], "TERM", "No covariances within this term, or the residual."),
    "weights": (list[str], "COLUMN", "Divides a record's residual variance: one column, or one for each trait."),
    "residual_by": (str, "COLUMN", "A residual variance for each level of COLUMN."),
    "missing": (list[str], "[COLUMN=]CODE", "A further code for a missing value or unknown parent."),
    "drop_incomplete": (bool, "", "Drop records that lack a random term's level."),
    "var": (list[str], "TERM=VALUE", "A variance: given (blup), or a start or prior (fit)."),
    "variances": (str, "FILE", "The same, from the variances.csv of an earlier run."),
    "responses": (list[str], "TEXT", "Solve for each of these columns, such as 'gene*', or of a file's."),
    "scenarios": (str, "FILE", "Solve for each row of a table with a column for each variance."),
    "forward": (str, "COLUMN", "Leave out the latest records, by this year or date."),
    "cutoff": (list[str], "VALUE", "The first year or date to leave out. Default: the last fifth."),
    "folds": (int, "K", "Leave out each of K sets of animals in turn. Default 5."),
    "fold_by": (str, "COLUMN", "Make the folds of this column's levels."),
    "method": (str, "NAME", "The estimator"),
    "restrict": (list[str], "TEXT", "An equation in the variances: 'herd = 0.25 * residual'."),
    "prior_moments": (str, "FILE", "For baique: mean products of the variances, headed by term."),
    "prior_covariance": (str, "FILE", "For baique: the covariance about a mean given by --var."),
    "traces": (str, "NAME", "How traces are computed"),
    "probes": (int, "N", "Random probes for stochastic traces. Default: as many as needed."),
    "seed": (int, "N", "The probes' seed; the same seed gives the same result. Default 0."),
    "max_iterations": (int, "N", "Stop unconverged after N iterations. Default 100."),
    "resume": (bool, "", "Go on from the checkpoint that a stopped fit left in --out."),
    "solver": (str, "NAME", "The solver"),
    "tolerance": (float, "X", "pcg's largest error, in genetic standard deviations. Default 1e-4."),
    "warm_start": (str, "DIR", "Start pcg from an earlier run's solutions."),
    "reliability": (str, "NAME", "How reliabilities are computed"),
    "ginverse": (str, "NAME", "The g-inverse for a rank-deficient X"),
    "constraint": (list[str], "TEXT", "A function set to zero: 'C(a)[1] + C(a)[2]'."),
    "contrast": (list[str], "TEXT", "A function to estimate: 'C(sex)[M] - C(sex)[F]'."),
    "means": (list[str], "FACTOR", "Marginal means of a fixed factor."),
    "wald": (bool, "", "An F test of each fixed term."),
    "function": (list[str], "TEXT", "A function of the variances: 'ratio = id / residual'."),
    "index": (list[str], "TEXT", "A selection index: 'profit = 2*milk + 5*fat'."),
    "curve": (list[str], "POINTS", "Breeding values and heritability at dim=5,105,305 or dim=5:305:50."),
    "total": (list[str], "POINTS", "The same, summed over dim=5:305."),
    "out": (str, "DIR", "Write the result files here."),
    "overwrite": (bool, "", "Replace files in --out that mme did not write; never an input."),
    "report": (bool, "", "Write report.html in --out too."),
    "format": (str, "NAME", "The format of tables"),
    "jobs": (int, "N", "Run up to N jobs at once, as cores and memory allow."),
    "scheduler": (str, "ADDRESS", "Run the jobs on this Dask cluster."),
    "threads": (int, "N", "Use at most N threads. Default: all cores."),
    "quiet": (bool, "", "No progress or notes on standard error."),
}


def takes(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these options, which it receives as `**options`.

    The parser would keep the last of a repeated option. So every option with a value, the command's own too, is
    parsed as a list, and one that takes a single value is refused if its values differ.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        parameters = [own for own in signature(command).parameters.values() if own.kind != Parameter.VAR_KEYWORD]
        parameters += [_parameter(name) for name in _OPTIONS if name in names]
        single = {parameter.name: _flag(parameter) for parameter in parameters if _takes_one_value(parameter)}

        @wraps(command)
        def checked(**given: Any) -> None:
            for name, values in given.items():
                if name in single:
                    given[name] = _only_value(single[name], values)
                elif name in LISTED_OPTIONS:
                    given[name] = one_or_list(name, values)
            command(**given)

        parsed = [_as_list(parameter) if parameter.name in single else parameter for parameter in parameters]
        vars(checked)["__signature__"] = Signature(parsed)
        checked.__annotations__ = {parameter.name: parameter.annotation for parameter in parsed}
        return checked

    return decorate


def _value_type(parameter: Parameter) -> Any:
    """Return the T of Annotated[T, ...] or Annotated[T | None, ...]."""
    kind = get_args(parameter.annotation)[0]
    return get_args(kind)[0] if NoneType in get_args(kind) else kind


def _takes_one_value(parameter: Parameter) -> bool:
    if get_origin(parameter.annotation) is not Annotated:
        return False
    kind, declaration = _value_type(parameter), get_args(parameter.annotation)[1]
    return isinstance(declaration, OptionInfo) and kind is not bool and get_origin(kind) is not list


def _flag(parameter: Parameter) -> str:
    declared = get_args(parameter.annotation)[1].default  # inside Annotated, Typer holds the flag there
    return declared if isinstance(declared, str) else f"--{parameter.name.replace('_', '-')}"


def _as_list(parameter: Parameter) -> Parameter:
    kind: Any = list.__class_getitem__(_value_type(parameter))
    default = parameter.default if parameter.default in (None, Parameter.empty) else [parameter.default]
    return parameter.replace(annotation=Annotated[kind | None, get_args(parameter.annotation)[1]], default=default)


def _only_value(flag: str, values: list[Any] | None) -> Any:
    distinct = list(dict.fromkeys(values or ()))
    if len(distinct) > 1:
        raise InputError(
            f"{flag} is given twice, as {distinct[0]} and as {distinct[1]}, but takes one value. Give one."
        )
    return distinct[0] if distinct else None


def _parameter(name: str) -> Parameter:
    (kind, metavar, text), flag, default = _OPTIONS[name], f"--{name.replace('_', '-')}", None
    if name in CHOICES:
        text += f": {CHOICES[name][0]} (default), {', '.join(CHOICES[name][1:])}."
    if kind is bool:
        default = False
    if getattr(ModelOptions, name, None) is True:  # a switch that turns something off
        option = Option(f"--no-{name}", help=text, callback=lambda given: not given)
        return Parameter(name, Parameter.KEYWORD_ONLY, default=False, annotation=Annotated[bool, option])
    option = Option(flag, metavar=metavar or None, help=text + " Repeats." * (kind == list[str]), show_default=False)
    return Parameter(
        name,
        Parameter.KEYWORD_ONLY,
        default=default,
        annotation=Annotated[kind if kind is bool else kind | None, option],
    )
