"""What a program may use: names, arguments, members, commands and flags.

data/public.txt lists them, release by release. All that is listed must stay accepted, and nothing may become public
without being listed. `python -m tests.api.test_public` prints the lines that the list lacks.
"""

import inspect
import re
from collections import defaultdict
from functools import cache, partial, reduce

import numpy as np
import pytest
import scipy.sparse as sp
from typer.main import get_command

import mme
from mme.cli import _app
from mme.options import CHOICES
from tests.helpers import DATA

LIST = DATA / "public.txt"
FORMULA = "y ~ (1|herd)"
RECORDS = {"y": [1.0, 2.0, 4.0, 6.0, 9.0, 8.0], "herd": [1, 1, 2, 2, 3, 3]}
ABSENT = "no-such-folder/records.csv"
EMPTY, KEYWORD_ONLY = inspect.Parameter.empty, inspect.Parameter.KEYWORD_ONLY


@cache
def roots():
    """Return `mme`, and one object of each kind that it gives."""
    model = mme.Model(FORMULA, RECORDS)
    fit = model.fit()
    system = model.minque_system([1, 1])
    population = mme.simulate(200, markers=100)
    y, x, z = np.array(RECORDS["y"]), np.ones((6, 1)), np.repeat(np.eye(3), 2, axis=0)
    return {
        "mme": mme,
        "model": model,
        "fit": fit,
        "fits": model.blup_many(variances=[[1, 1], [1, 2]]),
        "pedigree": mme.Pedigree(population.pedigree),
        "minque_system": system,
        "minque_solution": system.solve(),
        "likelihood_ratio": mme.likelihood_ratio(mme.fit("y ~ 1", RECORDS), fit),
        "ginverse": mme.ginverse(sp.csr_array(np.ones((2, 2)))),
        "model_ginverse": fit.ginverse(),
        "population": population,
        "genotypes": population.genotypes,
        "national_population": mme.simulate(200, kind="pig"),
        "checked_genotypes": mme.genotypes(population.genotypes),
        "diff": mme.diff(fit, fit),
        "dense_reml": mme.dense.reml(y, x, [z @ z.T, np.eye(6)], [1, 1]),
        "dense_blup": mme.dense.blup(y, x, z, np.eye(3), np.eye(6)),
    }


def resolve(path):
    root, *attributes = path.split(".")
    return reduce(getattr, attributes, roots()[root])


def named_parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]


def error_of(call, **keywords):
    try:
        call(**keywords)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return ""


def accepted_keywords(function, keywords):
    """Return the keywords that a function declares, or that it does not refuse as it refuses an unknown one."""
    parameters = named_parameters(function)
    declared = {p.name for p in parameters if p.kind != p.POSITIONAL_ONLY}
    required = {"formula": FORMULA, "prior": [1, 1]}  # any other is a file that is absent, so that the call ends early
    call = partial(function, *(required.get(p.name, ABSENT) for p in parameters if p.default is EMPTY))
    refusal, named, _ = error_of(call, no_such_keyword=object()).partition("no_such_keyword")
    assert named, "an unknown keyword must be refused by name"
    return [
        keyword
        for keyword in keywords
        if keyword in declared or not error_of(call, **{keyword: object()}).startswith(refusal + keyword)
    ]


def command_at(path):
    top = get_command(_app([]))
    return top if path == "mme" else top.commands[path.removeprefix("mme.")]


def arguments_of(command):
    return [parameter for parameter in command.params if parameter.param_type_name == "argument"]


def flags_of(command):
    options = [parameter for parameter in command.params if parameter.param_type_name == "option"]
    return {flag: option for option in options for flag in (*option.opts, *option.secondary_opts)}


def repeats(option):
    """Every flag with a value is parsed as a list, so only its help tells whether it takes several."""
    return option.multiple and bool(re.search(r"Repeats\.|repeat it", option.help))


def listed_lines():
    """Yield the kind, the path and the words of each line."""
    for line in LIST.read_text().splitlines():
        if line and not line.startswith("#"):
            kind, path, *words = line.split()
            yield kind, path.removesuffix(":"), words


def listed(wanted):
    """Run a test for each line of this kind."""
    cases = [pytest.param(path, words, id=path) for kind, path, words in listed_lines() if kind == wanted]
    return pytest.mark.parametrize(("path", "words"), cases)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@listed("names")
def test_names(path, words):
    owner = resolve(path)
    assert [name for name in words if not hasattr(owner, name)] == []
    if inspect.ismodule(owner):
        assert set(words) - {"__version__"} <= set(owner.__all__)


@listed("bases")
def test_errors_are_caught_as_before(path, words):
    assert set(words) <= {base.__name__ for base in resolve(path).__mro__}


@listed("call")
def test_arguments_keep_their_names_and_places(path, words):
    function = resolve(path)
    names = [word.removesuffix("?") for word in words]
    positional = names[: names.index("*")] if "*" in names else names
    parameters = named_parameters(function)
    assert [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD][: len(positional)] == positional
    assert {p.name for p in parameters if p.default is EMPTY} <= set(words), "an argument has become required"
    undeclared = sorted(set(names) - {"*"} - {p.name for p in parameters})
    if undeclared:
        assert accepted_keywords(function, undeclared) == undeclared


@listed("options")
def test_options_are_accepted(path, words):
    assert accepted_keywords(resolve(path), words) == words


@listed("choices")
def test_choices_are_accepted(path, words):
    call = partial(mme.blupf90, ABSENT) if path == "defaults" else partial(mme.fit, FORMULA, ABSENT)
    for choice in words:
        assert "records.csv" in error_of(call, **{path: choice})  # the call got as far as its input


@listed("arguments")
def test_commands_take_their_arguments(path, words):
    command = command_at(path)
    arguments = arguments_of(command)
    assert len(arguments) >= len(words)
    for argument, word in zip(arguments, words, strict=False):
        assert argument.nargs == -1 or "..." not in word
        assert not (argument.required and word.endswith("?"))
    assert not any(argument.required for argument in arguments[len(words) :])


@listed("flags")
def test_commands_take_their_flags(path, words, run):
    flags = flags_of(command_at(path))
    for word in words:
        option = flags[word.rstrip("=.?")]
        assert option.is_flag == ("=" not in word), word
        assert repeats(option) or "..." not in word, word
    # A command's first line is what its first programs knew of.
    first = next(words for kind, other, words in listed_lines() if (kind, other) == ("flags", path))
    assert {flag for flag, option in flags.items() if option.required} <= {word.rstrip("=.") for word in first}
    assert run(*path.split(".")[1:], "--debug", "--help").status == 0


def test_all_that_is_public_is_listed():
    assert unlisted_lines() == [], "Make these private, or add them to data/public.txt for good."


def members_of(root, instance):
    """Return the public attributes that mme's own classes give an object."""
    if root == "genotypes":  # an internal object, of which this alone is documented
        return ["table"]
    names = set(vars(instance))
    for cls in type(instance).__mro__:
        if cls.__module__.startswith("mme."):
            names |= set(vars(cls))
    protocols = ("__len__", "__iter__", "__getitem__", "__matmul__", "_repr_html_", "keys", "items", "values")
    public = [name for name in names if not name.startswith("_")]
    return sorted(public) + [name for name in protocols if hasattr(instance, name)]


def lines_of_call(path, function):
    """Yield the arguments that go by place or are required, and then the other keywords."""
    by_place, required, optional = [], [], []
    for parameter in named_parameters(function):
        if parameter.kind != KEYWORD_ONLY:
            by_place.append(parameter.name if parameter.default is EMPTY else f"{parameter.name}?")
        elif parameter.default is EMPTY:
            required.append(parameter.name)
        else:
            optional.append(parameter.name)
    yield "call", path, [*by_place, "*", *required] if required else by_place
    if optional:
        yield "options", path, optional


def lines_of_command(path):
    def marks(parameter, is_repeated):
        return ("..." if is_repeated else "") + ("" if parameter.required else "?")

    command = command_at(path)
    arguments = [argument.name.upper() + marks(argument, argument.nargs == -1) for argument in arguments_of(command)]
    yield "arguments", path, arguments
    flags = []
    for flag, option in flags_of(command).items():
        flags.append(flag + ("" if option.is_flag else "=") + marks(option, repeats(option)))
    yield "flags", path, flags


def lines_of_surface():
    """Yield the kind, the path and the words of all that is public."""
    names = {"mme": [*mme.__all__, "__version__"], "mme.dense": mme.dense.__all__}
    names |= {root: members_of(root, instance) for root, instance in roots().items() if root != "mme"}
    names |= {"mme.Model": ["from_matrices"], "mme.Pedigree": ["read"]}
    for owner, attributes in names.items():
        yield "names", owner, attributes
        for attribute in attributes:
            path = f"{owner}.{attribute}"
            member = resolve(path)
            if inspect.isclass(member) and issubclass(member, Exception):
                yield "bases", path, [base.__name__ for base in member.__mro__[1:-2]]
            elif path in ("mme.Fit", "mme.Fits") or attribute.startswith("_"):  # only mme makes fits
                continue
            elif inspect.isclass(member) or inspect.isroutine(member):
                yield from lines_of_call(path, member)
    for keyword, choices in CHOICES.items():
        yield "choices", keyword, choices
    for path in ("mme", *(f"mme.{name}" for name in command_at("mme").commands)):
        yield from lines_of_command(path)


def unlisted_lines():
    """Return what the list lacks. Where order matters that is a whole line, and elsewhere only the new words."""
    known = defaultdict(set)
    for kind, path, words in listed_lines():
        known[kind, path].update(words)
        if kind == "call":  # it may name keywords too
            known["options", path].update(word.removesuffix("?") for word in words)
    lines = []
    for kind, path, words in lines_of_surface():
        new_words = [word for word in words if word not in known.get((kind, path), ())]
        if new_words or (kind, path) not in known:
            shown = words if kind in ("call", "arguments") else new_words
            lines.append(" ".join([kind, f"{path}:", *shown]))
    return lines


if __name__ == "__main__":
    print(*unlisted_lines(), sep="\n")
