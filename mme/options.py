"""The options of a run, under the same names in Python and on the command line."""

import os
import re
import reprlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from mme.errors import InputError, suggestion

METHODS = ("reml", "iminque", "minque", "minque0", "minque1", "anova", "sde", "baique", "within", "ml")
CHOICES = {
    "method": METHODS,
    "traces": ("auto", "exact", "stochastic"),
    "solver": ("auto", "direct", "pcg"),
    "ginverse": ("zeroed", "bordered", "augmented"),
    "reliability": ("auto", "exact", "approximate", "none"),
    "format": ("csv", "parquet"),
    "duplicates": ("auto", "keep", "drop"),
    "defaults": ("old", "current"),
}
_LEAST = {"probes": 2, "seed": 0, "threads": 1, "max_iterations": 1}
SYSTEM_OPTIONS = ("method", "variances", "traces", "probes", "seed", "solver", "tolerance", "threads", "quiet")
COMPARE_OPTIONS = (
    *SYSTEM_OPTIONS[1:],
    "var",
    "restrict",
    "prior_moments",
    "prior_covariance",
    "out",
    "overwrite",
    "format",
)
BLUP_OPTIONS = (
    *("variances", "var", "solver", "tolerance", "warm_start", "reliability"),
    *("ginverse", "constraint", "contrast", "means", "wald", "function", "index", "curve", "total"),
    *("out", "overwrite", "report", "format", "threads", "quiet"),
)


MANY_OPTIONS = (*(name for name in BLUP_OPTIONS if name != "warm_start"), "responses", "scenarios")
VALIDATE_OPTIONS = (*SYSTEM_OPTIONS, "var", "restrict", "out", "overwrite", "format")
BENCH_OPTIONS = ("variances", "var", "out", "overwrite", "format", "threads", "quiet")
BLUPF90_OPTIONS = (
    *SYSTEM_OPTIONS[1:],
    "var",
    "max_iterations",
    "resume",
    "reliability",
    "out",
    "overwrite",
    "report",
    "format",
)
# Options whose text names a file, and those of the form NAME=FILE.
PATH_OPTIONS = (
    "records",
    "pedigree",
    "genotypes",
    "variances",
    "scenarios",
    "prior_moments",
    "prior_covariance",
    "warm_start",
)
NAMED_PATH_OPTIONS = ("matrix", "inverse")
# Options that take one value or a list: pedigrees to merge, genotypes to join, a weight for each trait.
LISTED_OPTIONS = ("pedigree", "genotypes", "weights")


@dataclass(frozen=True)
class ModelOptions:
    """What a model is built from, beside its formulas and records."""

    pedigree: Any = None
    pedigree_columns: Any = None
    groups: str | None = None
    group_years: int | None = None
    random_groups: bool = False
    inbreeding: bool = True
    matrix: Any = None
    inverse: Any = None
    diagonal: Any = None
    weights: str | Sequence[str] | None = None
    residual_by: str | None = None
    missing: Any = None
    drop_incomplete: bool = False
    genotypes: Any = None
    qc: bool = True
    call_rate: float = 0.9
    min_maf: float = 0.01
    max_conflicts: float = 0.01
    duplicates: str = "auto"
    blend: float = 0.05
    tuning: bool = True
    core: int | None = None

    def __post_init__(self) -> None:
        for name in LISTED_OPTIONS:
            object.__setattr__(self, name, one_or_list(name, getattr(self, name)))
        for field in fields(self):
            _check_type(field.name, getattr(self, field.name), field.default)
        for name in NAMED_PATH_OPTIONS:
            pairs = [text.split("=", 1) for text in as_texts(getattr(self, name)) or () if "=" in text]
            _refuse_conflicts(name, pairs, os.path.abspath)


PEDIGREE_OPTIONS = ("groups", "group_years")
MODEL_OPTIONS = tuple(field.name for field in fields(ModelOptions))


@dataclass(frozen=True)
class Options:
    variances: Any = None
    var: Any = None
    responses: Any = None
    scenarios: Any = None
    method: str = "reml"
    restrict: Any = None
    prior_moments: Any = None
    prior_covariance: Any = None
    traces: str = "auto"
    probes: int | None = None
    seed: int = 0
    max_iterations: int = 100
    resume: bool = False
    solver: str = "auto"
    tolerance: float | None = None
    warm_start: Any = None
    ginverse: str = "zeroed"
    constraint: Any = None
    contrast: Any = None
    means: Any = None
    wald: bool = False
    function: Any = None
    index: Any = None
    curve: Any = None
    total: Any = None
    reliability: str = "auto"
    out: str | os.PathLike[str] | None = None
    overwrite: bool = False
    report: bool = False
    format: str = "csv"
    threads: int | None = None
    quiet: bool = False

    @classmethod
    def checked(cls, given: Mapping[str, Any], only: Sequence[str] | None = None) -> "Options":
        """Build from keyword arguments, of which None means the default."""
        known = only or FIT_OPTIONS
        given = {name: value for name, value in given.items() if value is not None}
        for name, value in given.items():
            if name not in known:
                raise InputError(f"There is no option '{name}' here. {suggestion(name, known)}")
            if name in CHOICES and not (isinstance(value, str) and value in CHOICES[name]):
                raise InputError(f"'{value}' is not a choice for {name}. Choose from: {', '.join(CHOICES[name])}.")
            if name in _LEAST and not (isinstance(value, Integral) and int(value) >= _LEAST[name]):
                raise InputError(f"{name} is {value!r}. Give a whole number, {_LEAST[name]} or more.")
            _check_type(name, value, getattr(cls, name, None))
        for name in ("var", "function", "index"):
            pairs = [text.rsplit("=", 1) for text in as_texts(given.get(name)) or () if "=" in text]
            _refuse_conflicts(name, pairs, _numbers_or_text)
        if not (isinstance(tolerance := given.get("tolerance", 0.5), Real) and 0 < float(tolerance) < 1):
            raise InputError(f"tolerance is {tolerance!r}. Give a number between 0 and 1, such as 1e-4.")
        if given.get("resume") and "out" not in given:
            raise InputError("--resume goes on from the checkpoint in a results folder. Name it with --out.")
        if given.get("report") and "out" not in given:
            raise InputError("--report writes report.html in a results folder. Name it with --out.")
        return cls(**given)

    @property
    def given(self) -> list[Any]:
        """The sources of variances, the later over the earlier, with `TERM=VALUE` texts read."""
        if not isinstance(self.var, str | list | tuple):
            return [self.variances, self.var]
        pairs = [str(text).rpartition("=") for text in texts(self.var)]
        for name, _, value in pairs:
            if not name.strip():
                raise InputError(f"--var {value} has no term. Write TERM=VALUE, as in --var residual=70.")
        pairs.sort(key=lambda pair: len(_compact(pair[0])))  # an element overrides its whole matrix, in any order
        return [self.variances, {name.strip(): value for name, _, value in pairs}]


FIT_OPTIONS = tuple(field.name for field in fields(Options) if field.name not in ("responses", "scenarios"))


def _check_type(name: str, value: Any, default: Any) -> None:
    """Refuse a value of a type that the option's reader would stumble on, or would misread."""
    if value is None or value is False:
        return
    is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    if isinstance(default, bool):
        fits, wanted = not isinstance(value, Iterable) and value in (True, False), "True or False"
    elif name == "weights":
        fits, wanted = as_texts(value) is not None, "the name of a column, or a list with one for each trait"
    elif name in ("residual_by", "duplicates"):
        fits, wanted = isinstance(value, str), "one name, as text"
    elif name == "groups":
        fits, wanted = isinstance(value, str | Real), "one prefix, as text"
    elif name == "out":
        fits, wanted = isinstance(value, str | os.PathLike), "the path of one folder"
    elif name == "missing":
        fits, wanted = is_list or isinstance(value, str | Real | Mapping), "a code, a list, or a dict by column"
    elif name == "index":
        fits, wanted = is_list or isinstance(value, str | Real | Mapping), "text, a list of texts, or weights"
    elif name in ("diagonal", "means", "function", "curve", "total"):
        items = value if is_list and isinstance(value, Collection) else ()  # an iterator can be read only once
        fits = (is_list or isinstance(value, str | Mapping)) and all(isinstance(item, str) for item in items)
        wanted = "text, or a list of texts"
    else:
        return
    if not fits:
        raise InputError(f"{name} is {reprlib.repr(value)}. Give {wanted}.")


def _compact(text: str) -> str:
    return re.sub(r"[\s`]", "", text)


def _numbers_or_text(value: str) -> object:
    try:
        return [float(number) for number in re.split(r"[\s,;]+", value.strip())]
    except ValueError:
        return _compact(value)


def _refuse_conflicts(option: str, pairs: Iterable[Sequence[str]], meaning: Callable[[str], object]) -> None:
    """Refuse NAME=VALUE texts that give one name two values. `term:a,b` is `term:b,a`, and `term:a` is `term:a,a`."""
    earlier: dict[object, str] = {}
    for name, value in pairs:
        term, _, labels = _compact(name).rpartition(":")
        first = earlier.setdefault((term, frozenset(labels.split(","))) if term else labels, value)
        if meaning(first) != meaning(value):
            raise InputError(
                f"--{option} gives {name.strip()} twice, as {first.strip()} and as {value.strip()}. Give one."
            )


def one_or_list(name: str, value: Any) -> Any:
    """Return one of LISTED_OPTIONS as a list of several values, or else bare. A file named twice counts once."""
    if not isinstance(value, list | tuple):
        return value
    if all(isinstance(item, str | os.PathLike) for item in value):
        distinct: dict[str, Any] = {}
        for item in value:
            distinct.setdefault(str(item) if name == "weights" else os.path.abspath(os.path.expanduser(item)), item)
        # Weights go by place, so two of three traits may share a column.
        value = list(value if name == "weights" and len(distinct) > 1 else distinct.values())
    if len(value) > 1:
        return value
    return value[0] if value else None


def input_files(options: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the absolute paths of the files and folders that these options name."""
    paths: list[Any] = []
    for name in PATH_OPTIONS:
        value = options.get(name)
        for source in value if isinstance(value, list | tuple) else [value]:
            if isinstance(source, str | os.PathLike):
                paths += genotype_files(source) if name == "genotypes" else [source]
    for given in map(options.get, NAMED_PATH_OPTIONS):
        named = texts(given) if isinstance(given, str | list | tuple) else ()
        paths += given.values() if isinstance(given, Mapping) else [str(text).partition("=")[2] for text in named]
    return tuple(os.path.abspath(os.path.expanduser(path)) for path in paths if isinstance(path, str | os.PathLike))


def genotype_files(source: str | os.PathLike[str]) -> list[Path]:
    """Return the files that a path stands for. PLINK's three may be named without their ending."""
    path, endings = Path(source).expanduser(), (".bed", ".bim", ".fam")
    path = Path(f"{path}.bed") if not path.is_file() and os.path.isfile(f"{path}.bed") else path
    return [path.with_suffix(ending) for ending in endings] if path.suffix in endings else [path]


def texts(value: Any) -> list[Any]:
    """Return an option that repeats as a list."""
    return [] if value is None else [value] if isinstance(value, str | Real | os.PathLike) else list(value)


def as_texts(value: Any) -> list[str] | None:
    """Return an option that takes text, texts or numbers as a list of texts; None if it holds numbers."""
    found = texts(value) if value is None or isinstance(value, str | list | tuple) else [value]
    return found if all(isinstance(text, str) for text in found) else None
