"""Showing a function's options to `help` and to a notebook, which read its signature and docstring as it runs."""

import inspect
import re
import textwrap
from collections.abc import Callable
from inspect import Parameter
from typing import Any, TypeVar

from mme.options.catalogue import MODEL_OPTIONS, taken_by
from mme.options.declaration import Command, Option

_F = TypeVar("_F", bound=Callable[..., Any])
_NEXT_SECTION = re.compile(r"\n\n(?=(?:Returns|Raises|Notes|Examples)\n---)|\Z")


def takes_options(command: Command, *, of_built_model: bool = False) -> Callable[[_F], _F]:
    """Put a command's options in a function's signature, in place of `**options`, and in its docstring.

    A method `of_built_model` takes none of those that the model was built with. An editor reads source, and finds the
    same keywords in the class of `mme.options.keywords` that `**options` is annotated with.
    """
    options = [option for option in taken_by(command) if not (of_built_model and option.name in MODEL_OPTIONS)]

    def decorate(function: _F) -> _F:
        function.__signature__ = _signature(function, options)  # type: ignore[attr-defined]
        function.__doc__ = _docstring(inspect.getdoc(function) or "", options)
        return function

    return decorate


def _signature(function: Callable[..., Any], options: list[Option]) -> inspect.Signature:
    written = inspect.signature(function)
    parameters = [parameter for parameter in written.parameters.values() if parameter.kind != Parameter.VAR_KEYWORD]
    parameters += [
        Parameter(option.name, Parameter.KEYWORD_ONLY, default=option.default, annotation=option.annotation)
        for option in options
        if option.name not in written.parameters
    ]
    return written.replace(parameters=parameters)


def _docstring(written: str, options: list[Option]) -> str:
    """Add a section on the options that the docstring does not describe itself."""
    described = set()
    for names in re.findall(r"^(\w+(?:, \w+)*)(?: : .*)?\n    ", written, re.MULTILINE):
        described.update(names.split(", "))
    entries = [_entry(option) for option in options if option.name not in described]
    if not entries:
        return written
    section = "\n".join(["Other Parameters", "----------------", *entries])
    before, *after = _NEXT_SECTION.split(written, maxsplit=1)
    return "\n\n".join([before, section, *after]).rstrip()


def _entry(option: Option) -> str:
    types = " | ".join(inspect.formatannotation(member) for member in option.types)
    types = re.sub(r"\b(?:[a-z_]+\.)+(?=[A-Z])", "", types)  # the modules of the classes
    default = "optional" if option.default is None else f"default {option.default!r}"
    meaning = re.sub(r"--(\w[\w-]*)", lambda flag: f"`{flag[1].replace('-', '_')}`", option.help)
    if option.turns_off:
        meaning = f"If False: {meaning}"
    elif option.metavar in ("N", "K", "COLUMN"):  # the help may speak of the value by this name
        meaning = re.sub(rf"\b{option.metavar}\b", f"`{option.name}`", meaning)
    text = textwrap.fill(f"{meaning} {option.python}".strip(), 100, initial_indent="    ", subsequent_indent="    ")
    return f"{option.name} : {types}, {default}\n{text}"
