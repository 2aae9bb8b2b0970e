"""The arguments that commands share, and the flags that come of the options' declarations."""

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from types import GenericAlias, NoneType
from typing import Annotated, Any, get_args, get_origin

import typer
from typer import Argument
from typer.models import OptionInfo

from mme.errors import InputError
from mme.options.catalogue import OPTIONS, bare_if_single, taken_by
from mme.options.declaration import Command, Option

Records = Annotated[str, Argument(metavar="RECORDS", help="A table of records: CSV or other text, Parquet or .xlsx.")]
Formulas = Annotated[
    list[str], Argument(metavar="FORMULA...", help="The model in lme4's notation, or one for each trait.")
]


def takes(*commands: Command, named: tuple[str, ...] = ()) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags of the options that are declared for `commands`, and of those `named`.

    It receives them as `**options`.
    The parser would keep the last of a repeated flag. So every flag with a value, the command's own too, is parsed as
    a list, and one that takes a single value is refused if its values differ.
    """
    options = [*taken_by(*commands), *(OPTIONS[name] for name in named)]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        written = signature(command).parameters.values()
        parameters = [parameter for parameter in written if parameter.kind != Parameter.VAR_KEYWORD]
        parameters += [_parameter(option) for option in options]
        single_flags = {parameter.name: _flag(parameter) for parameter in parameters if _takes_one_value(parameter)}

        @wraps(command)
        def with_flags(**parsed: Any) -> None:
            for name, flag in single_flags.items():
                parsed[name] = _only_value(flag, parsed[name])
            for option in options:
                parsed[option.name] = bare_if_single(option.name, parsed[option.name])
            command(**parsed)

        to_parse = [_as_list(parameter) if parameter.name in single_flags else parameter for parameter in parameters]
        with_flags.__signature__ = Signature(to_parse)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in to_parse}
        return with_flags

    return decorate


def _parameter(option: Option) -> Parameter:
    """Return an option as Typer reads it from a signature. A flag that is left out gives None, for the default."""
    declaration = typer.Option(
        option.flag,
        metavar=None if option.is_switch else option.metavar,
        help=_help(option),
        show_default=False,
        rich_help_panel=option.heading,
        callback=_opposite if option.turns_off else None,
    )
    if option.is_switch:
        return Parameter(option.name, Parameter.KEYWORD_ONLY, default=False, annotation=Annotated[bool, declaration])
    annotation = Annotated[_parsed_type(option) | None, declaration]  # type: ignore[valid-type]
    return Parameter(option.name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _opposite(flag_is_given: bool) -> bool:
    return not flag_is_given


def _parsed_type(option: Option) -> Any:
    if option.repeats:
        return list[str]
    return option.types[0] if option.types in ((int,), (float,)) else str


def _help(option: Option) -> str:
    if option.choices:
        default, *others = option.choices
        return f"{option.help.removesuffix('.')}: {default} (default), {', '.join(others)}."
    if option.repeats:
        return f"{option.help} Repeats."
    if option.default is None or option.is_switch:
        return option.help
    return f"{option.help} Default {option.default}."


def _value_type(parameter: Parameter) -> Any:
    """Return the T of Annotated[T, ...] or Annotated[T | None, ...]."""
    annotated = get_args(parameter.annotation)[0]
    return get_args(annotated)[0] if NoneType in get_args(annotated) else annotated


def _takes_one_value(parameter: Parameter) -> bool:
    if get_origin(parameter.annotation) is not Annotated:
        return False
    is_flag = isinstance(get_args(parameter.annotation)[1], OptionInfo)
    value_type = _value_type(parameter)
    return is_flag and value_type is not bool and get_origin(value_type) is not list


def _flag(parameter: Parameter) -> str:
    declared = get_args(parameter.annotation)[1].default  # inside Annotated, Typer holds the flag there
    return declared if isinstance(declared, str) else f"--{parameter.name.replace('_', '-')}"


def _as_list(parameter: Parameter) -> Parameter:
    listed = GenericAlias(list, _value_type(parameter))
    default = parameter.default if parameter.default in (None, Parameter.empty) else [parameter.default]
    return parameter.replace(annotation=Annotated[listed | None, get_args(parameter.annotation)[1]], default=default)


def _only_value(flag: str, values: list[Any] | None) -> Any:
    distinct = list(dict.fromkeys(values or ()))
    if len(distinct) > 1:
        raise InputError(
            f"{flag} is given twice, as {distinct[0]} and as {distinct[1]}, but takes one value. Give one."
        )
    return distinct[0] if distinct else None
