"""Checks of an option's value. Each refuses what the option's reader would stumble on, or would misread."""

import os
import re
import reprlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from mme.errors import InputError
from mme.options.values import as_texts, compact

# A check gets the option's name, its value, and all the options that were given. It raises InputError.
Check = Callable[[str, Any, Mapping[str, Any]], None]


def must(holds: Callable[[Any], bool], remedy: str) -> Check:
    """Return a check that refuses a value for which `holds` is false."""

    def check(name: str, value: Any, _: Mapping[str, Any]) -> None:
        if not holds(value):
            raise InputError(f"{name} is {value!r}. {remedy}")

    return check


def whole_number(least: int) -> Check:
    return must(
        lambda value: isinstance(value, Integral) and int(value) >= least, f"Give a whole number, {least} or more."
    )


def share(most: float) -> Check:
    return must(lambda value: isinstance(value, Real) and 0 <= float(value) <= most, f"Give a share from 0 to {most}.")


def one_of(choices: Sequence[str]) -> Check:
    def check(name: str, value: Any, _: Mapping[str, Any]) -> None:
        if not (isinstance(value, str) and value in choices):
            raise InputError(f"'{value}' is not a choice for {name}. Choose from: {', '.join(choices)}.")

    return check


def of_type(fits: Callable[[Any], bool], wanted: str) -> Check:
    """Return a check of a value that may be large, such as a table. False passes, as a way to give nothing."""

    def check(name: str, value: Any, _: Mapping[str, Any]) -> None:
        if value is not False and not fits(value):
            raise InputError(f"{name} is {reprlib.repr(value)}. Give {wanted}.")

    return check


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _is_text_or_texts(value: Any) -> bool:
    if isinstance(value, str | Mapping):
        return True
    if not _is_list(value):
        return False
    # An iterator can be read only once, so its items are left to the option's reader.
    return not isinstance(value, Collection) or all(isinstance(item, str) for item in value)


def value_list_or_dict(wanted: str) -> Check:
    return of_type(lambda value: _is_list(value) or isinstance(value, str | Real | Mapping), wanted)


true_or_false = of_type(lambda value: not isinstance(value, Iterable) and value in (True, False), "True or False")
one_name = of_type(lambda value: isinstance(value, str), "one name, as text")
text_or_texts = of_type(_is_text_or_texts, "text, or a list of texts")


def needs(other: str, message: str) -> Check:
    """Return a check that refuses an option which is given without the option `other`."""

    def check(_: str, value: Any, given: Mapping[str, Any]) -> None:
        if value and other not in given:
            raise InputError(message)

    return check


def only_with(other: str, check: Check) -> Check:
    """Return a check of an option that is not used, and so may hold anything, unless the option `other` is given."""

    def conditional(name: str, value: Any, given: Mapping[str, Any]) -> None:
        if other in given:
            check(name, value, given)

    return conditional


def one_value_for_a_name(name: str, value: Any, _: Mapping[str, Any]) -> None:
    """Refuse NAME=VALUE texts that give a name two values."""
    pairs = [text.rsplit("=", 1) for text in as_texts(value) or () if "=" in text]
    _refuse_conflicts(name, pairs, _numbers_or_text)


def one_file_for_a_name(name: str, value: Any, _: Mapping[str, Any]) -> None:
    """Refuse NAME=FILE texts that give a name two files."""
    pairs = [text.split("=", 1) for text in as_texts(value) or () if "=" in text]
    _refuse_conflicts(name, pairs, os.path.abspath)


def _numbers_or_text(value: str) -> object:
    try:
        return [float(number) for number in re.split(r"[\s,;]+", value.strip())]
    except ValueError:
        return compact(value)


def _refuse_conflicts(option: str, pairs: Iterable[Sequence[str]], meaning: Callable[[str], object]) -> None:
    """Refuse two values of different `meaning` for one name. `term:a,b` is `term:b,a`, and `term:a` is `term:a,a`."""
    first_values: dict[object, str] = {}
    for name, value in pairs:
        term, _, labels = compact(name).rpartition(":")
        key = (term, frozenset(labels.split(","))) if term else labels
        first = first_values.setdefault(key, value)
        if meaning(first) != meaning(value):
            raise InputError(
                f"--{option} gives {name.strip()} twice, as {first.strip()} and as {value.strip()}. Give one."
            )
