"""An option's flag, check, key, type and documentation all follow from its one declaration."""

import inspect
import pydoc
import re
from operator import attrgetter
from typing import Literal, get_args, get_type_hints

import pytest

import mme
from mme.cli.mpi import check_divisible
from mme.jobs.job_file import read_jobs
from mme.options import OPTIONS, ModelOptions, Options, input_files, keywords, run_options
from mme.options.catalogue import taken_by
from tests.helpers import ROOT
from tests.options import write_keywords

FUNCTIONS = {name: attrgetter(function)(mme) for name, (function, *_) in write_keywords.CLASSES.items()}
FUNCTIONS["ModelKeywords"] = mme.Model.__init__


def test_the_keywords_that_editors_read_are_those_declared():
    written = write_keywords.TARGET.read_text("utf-8")
    assert written == write_keywords.source(), "Run: python -m tests.options.write_keywords"
    assert (ROOT / "mme/py.typed").exists()


@pytest.mark.parametrize(("name", "function"), FUNCTIONS.items(), ids=list(FUNCTIONS))
def test_an_editor_and_help_show_the_same_keywords(name, function):
    static = getattr(keywords, name)
    assert get_args(function.__annotations__["options"]) == (static,)
    code = function.__code__
    named = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    shown = inspect.signature(function).parameters
    assert {key: shown[key].annotation for key in shown if key not in named} == get_type_hints(static)
    described = ", ".join(re.findall(r"^(\w[\w, ]*?)(?: : .*)?\n    ", inspect.getdoc(function), re.MULTILINE))
    assert set(shown) - {"self"} <= set(described.split(", "))


def test_help_gives_types_defaults_and_meanings():
    text = pydoc.render_doc(mme.fit, renderer=pydoc.plaintext)
    assert "solver : Literal['auto', 'direct', 'pcg'], default 'auto'" in text
    assert "inbreeding : bool, default True\n        If False: Build A-inverse" in text
    assert text.index("\n    Parameters") < text.index("warm_start :") < text.index("\n    Returns")
    assert inspect.signature(mme.Model).parameters["duplicates"].annotation == Literal["auto", "keep", "drop"]


def test_the_command_s_help_has_each_flag_under_its_heading(run):
    sections = dict(re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", run("fit", "--help").out, re.MULTILINE))
    assert {"Pedigree", "Genomics", "Estimation", "Solver", "Output"} <= set(sections)
    for option in taken_by("fit"):
        assert re.search(rf"^  {option.flag} ", sections[option.heading], re.MULTILINE), option.flag


def test_a_choice_s_first_value_is_its_default():
    for option in OPTIONS.values():
        assert not option.choices or option.default in (option.choices[0], None), option.name
        assert not isinstance(option.mpi, tuple) or set(option.mpi) <= set(option.choices), option.name


@pytest.mark.parametrize("option", [o for o in taken_by("fit") if o.choices or o.is_switch], ids=attrgetter("name"))
def test_switches_and_choices_refuse_other_values_before_any_file_is_read(option):
    with pytest.raises(mme.InputError, match=rf"choice for {option.name}\.|^{option.name} is 'no'"):
        mme.fit("y ~ 1", "absent.csv", genotypes="absent.bed", **{option.name: "no"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probes": 1}, "probes is 1. Give a whole number, 2 or more."),
        ({"tolerance": 1}, "tolerance is 1. Give a number between 0 and 1"),
        ({"resume": True}, "Name it with --out."),
        ({"means": [1]}, "Give text, or a list of texts."),
        ({"min_maf": 0.6, "genotypes": "absent.bed"}, "min_maf is 0.6. Give a share from 0 to 0.5."),
        ({"core": -1, "genotypes": "absent.bed"}, "core is -1. Give a number of animals"),
        ({"scenarios": "s.csv"}, "There is no option 'scenarios' here."),
    ],
)
def test_checks(options, message):
    with pytest.raises(mme.InputError, match=re.escape(message)):
        mme.fit("y ~ 1", "absent.csv", **options)


def test_none_is_the_default_and_an_unused_option_may_hold_anything():
    assert Options.checked(dict.fromkeys(run_options("fit"))) == Options()
    assert ModelOptions(blend=5).blend == 5


def test_every_switch_of_a_fit_is_a_key_in_a_file_of_jobs(tmp_path):
    (tmp_path / "r.csv").touch()
    switches = {option.name: not option.default for option in taken_by("fit") if option.is_switch}
    entry = {"name": "a", "command": "fit", "records": tmp_path / "r.csv", "formula": "y ~ 1", **switches}
    (job,) = read_jobs([entry], tmp_path / "out")
    assert job.model | job.run == switches


def test_input_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "y.csv").touch()
    options = {
        "records": "r.csv",
        "pedigree": ["p.csv", {"id": [1]}],
        "genotypes": "g.bed",
        "matrix": "K=k.csv",
        "inverse": {"D": "d.csv"},
        "responses": ["y.csv", "milk"],
        "weights": "w",
        "out": "results",
    }
    names = ["r.csv", "p.csv", "g.bed", "g.bim", "g.fam", "k.csv", "d.csv", "y.csv"]
    assert sorted(input_files(options)) == sorted(str(tmp_path / name) for name in names)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "anova"}, "--method anova does not run under MPI. Leave it out, or run without mpiexec."),
        ({"reliability": "exact"}, "--reliability exact does not run"),
        ({"wald": True, "warm_start": "run1"}, "--warm-start does not run"),
        ({"wald": True}, "--wald does not run under MPI. Leave it out, and get it from the saved results."),
    ],
)
def test_what_is_refused_under_mpi(options, message):
    check_divisible({"method": "ml", "solver": "pcg", "wald": False, "traces": None})
    with pytest.raises(mme.InputError, match=re.escape(message)):
        check_divisible(options)
