"""What is stated about an option, beside its name, type and default."""

from collections.abc import Collection
from dataclasses import Field, dataclass, field
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from mme.options.checks import Check

# What takes options: the commands, and three things that only Python has. `mme blup` takes blup_many's too.
Command = Literal[
    "fit",
    "blup",
    "compare",
    "validate",
    "bench",
    "blupf90",
    "batch",
    "pedigree",
    "predict",
    "report",
    "simulate",
    "Model",
    "blup_many",
    "minque_system",
]
# Those that build a model from formulas; that give BLUE and BLUP of such a model; that estimate variances.
BUILDING: tuple[Command, ...] = ("Model", "fit", "blup", "blup_many", "compare", "validate", "bench")
EVALUATING: tuple[Command, ...] = ("fit", "blup", "blup_many")
ESTIMATING: tuple[Command, ...] = ("fit", "compare", "validate", "blupf90", "minque_system")
# Those that solve a model and can write their results to a folder.
SOLVING: tuple[Command, ...] = (*EVALUATING, "compare", "validate", "bench", "blupf90")

Files = Literal["path", "genotypes", "named", "maybe"]
UnderMpi = Literal["runs", "refused", "afterwards"] | tuple[str, ...]


def option(
    default: Any,
    help: str,
    *,
    commands: Collection[Command],
    metavar: str = "NAME",
    python: str = "",
    repeats: bool = False,
    one_or_list: bool = False,
    files: Files | None = None,
    checks: Collection[Check] = (),
    mpi: UnderMpi = "runs",
) -> Any:
    """Declare an option, as a field of a heading's class.

    The field's name is the keyword, the key in a file of jobs and, with `-` for `_`, the flag. Its type is what Python
    may give. A `bool` is a switch, whose flag is `--no-NAME` if the default is True, and a `Literal` lists the choices.

    Parameters
    ----------
    default
        The value if the option is left out, or is None.
    help
        What the flag does. The choices, and a default that is a number, are added to it.
    commands
        The commands and functions that take it.
    metavar
        What stands for its value in a command's help.
    python
        A sentence on the forms that only Python can give.
    repeats
        The flag may be given several times, and its value is the list of its texts.
    one_or_list
        It repeats, but a single value is held bare, as if it had not been in a list.
    files
        How it names input files, which no result may overwrite and which a file of jobs finds beside itself. "path":
        its text is a path. "genotypes": a path that may stand for PLINK's three files. "named": NAME=FILE. "maybe":
        its text is a path if there is such a file.
    checks
        They run in turn on a value that is given. Without any, a switch and a choice are checked by their type.
    mpi
        Under MPI it "runs"; or is "refused"; or is refused as to be had "afterwards", from the saved results. For a
        choice, it may be the choices that run.
    """
    stated = {
        "help": help,
        "commands": frozenset(commands),
        "metavar": metavar,
        "python": python,
        "repeats": repeats or one_or_list,
        "one_or_list": one_or_list,
        "files": files,
        "checks": tuple(checks),
        "mpi": mpi,
    }
    return field(default=default, metadata=stated)


@dataclass(frozen=True)
class Option:
    """All that is known of one option. `option` explains the fields."""

    name: str
    heading: str
    annotation: Any
    default: Any
    help: str
    commands: frozenset[Command]
    metavar: str
    python: str
    repeats: bool
    one_or_list: bool
    files: Files | None
    checks: tuple[Check, ...]
    mpi: UnderMpi

    @classmethod
    def of(cls, declared: Field[Any], heading: str) -> "Option":
        return cls(declared.name, heading, declared.type, declared.default, **declared.metadata)

    @property
    def types(self) -> tuple[Any, ...]:
        """The types that a value may have, apart from None."""
        is_union = get_origin(self.annotation) in (Union, UnionType)
        members = get_args(self.annotation) if is_union else (self.annotation,)
        return tuple(member for member in members if member is not NoneType)

    @property
    def is_switch(self) -> bool:
        return self.annotation is bool

    @property
    def turns_off(self) -> bool:
        """Whether it is a switch that is on unless its flag is given."""
        return self.default is True

    @property
    def choices(self) -> tuple[str, ...]:
        """The values that it takes, if they are a closed list. The first is the default."""
        if len(self.types) == 1 and get_origin(self.types[0]) is Literal:
            return get_args(self.types[0])
        return ()

    @property
    def flag(self) -> str:
        prefix = "--no-" if self.turns_off else "--"
        return prefix + self.name.replace("_", "-")
