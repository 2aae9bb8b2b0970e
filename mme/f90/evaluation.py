"""`mme.blupf90`: read a parameter file, run its model, and write BLUPF90's files beside mme's."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal, Unpack, overload

import numpy as np

from mme.api.evaluation import BuiltModel, claimed_out, evaluate, run_inputs, solver_needs
from mme.equations.layout import Layout
from mme.equations.selection import Solvers
from mme.errors import InputError, ModelError, NotPositiveDefiniteError
from mme.f90 import residuals
from mme.f90.listed import write_listed
from mme.f90.output.files import OutputFiles
from mme.f90.problem import Problem, single_step_structures
from mme.f90.renum.numbering import read_instructions
from mme.f90.settings import Settings
from mme.f90.text import ParameterFile
from mme.f90.translate.command import command_for
from mme.f90.variances import without_iterating
from mme.io.folders import check_replaceable
from mme.model.design import Design
from mme.model.sources.translation import Translation
from mme.options import CHOICES, Options, keywords, run_options
from mme.options.documentation import takes_options
from mme.options.headings.blupf90 import Defaults
from mme.results.files import result_files
from mme.results.fit import Fit
from mme.runtime.journal import Journal, note
from mme.runtime.session import working

_GROUP_VARIANCE = 1e3  # a Mendelian variance above this is no animal's


@overload
def blupf90(
    parameters: str | os.PathLike[str],
    *,
    fit: bool = False,
    defaults: Defaults | None = None,
    translate: Literal[False] = False,
    renumber: Literal[False] = False,
    **options: Unpack[keywords.Blupf90Keywords],
) -> Fit: ...


@overload
def blupf90(
    parameters: str | os.PathLike[str],
    *,
    fit: bool = False,
    defaults: Defaults | None = None,
    translate: Literal[True],
    **options: Unpack[keywords.Blupf90Keywords],
) -> str: ...


@overload
def blupf90(
    parameters: str | os.PathLike[str],
    *,
    fit: bool = False,
    defaults: Defaults | None = None,
    renumber: Literal[True],
    **options: Unpack[keywords.Blupf90Keywords],
) -> list[Path]: ...


@takes_options("blupf90")
def blupf90(
    parameters: str | os.PathLike[str],
    *,
    fit: bool = False,
    defaults: Defaults | None = None,
    translate: bool = False,
    renumber: bool = False,
    **options: Unpack[keywords.Blupf90Keywords],
) -> Fit | str | list[Path]:
    """Run a parameter file of BLUPF90, or an instruction file of RENUMF90.

    With `out`, BLUPF90's `solutions`, RENUMF90's files and the others that the parameters ask for are written beside
    mme's own.

    Parameters
    ----------
    parameters : str or path
        The file. Those that it names are looked for in the working folder, and then beside it.
    fit : bool, default False
        Estimate the variances by REML, starting from the file's. OPTION method VCE does the same.
    defaults : {"current", "old"}, optional
        What the file leaves out is as in BLUPF90's current version: RENUMF90 allows for inbreeding, and G is tuned
        before it is blended. With "old" it is as in old versions. Left out, a note says where the two differ.
    translate : bool, default False
        Run nothing, but return the `mme` command, with a formula, that fits the same model. Tables that it needs in
        another form are written to `out`, or else to a folder that is named after the file.
    renumber : bool, default False
        Solve nothing, but write RENUMF90's files to `out`, to be edited and run.

    Returns
    -------
    Fit, str or list of Path
        The traits are named y1, y2, … and the terms effect1, effect2, …, in the file's order. With `translate`, the
        command; with `renumber`, the files.

    Raises
    ------
    InputError
        If a file is absent or faulty, or asks for something that would change the answer and is not supported.
    ModelError
        If the model cannot be solved as stated, as when H⁻¹ is not positive definite.
    """
    checked = Options.checked(options, run_options("blupf90"))
    if defaults not in (None, *CHOICES["defaults"]):
        raise InputError(f"'{defaults}' is not a choice for defaults. Choose from: {', '.join(CHOICES['defaults'])}.")
    if translate and renumber:
        raise InputError("--translate and --renumber are two jobs. Give one.")
    if (translate or renumber) and (checked.report or checked.resume):
        raise InputError("--translate and --renumber solve nothing, so they take no --report or --resume.")
    if renumber:
        with working(checked):
            return _renumber(parameters, fit, defaults, checked)
    if translate:
        with working(checked):
            return command_for(Problem.read(parameters, fit, defaults, checked), checked)
    with working(checked) as journal, claimed_out(checked, [*result_files(checked), "solutions"], [parameters]):
        return _run(Problem.read(parameters, fit, defaults, checked), checked, journal)


def _renumber(parameters: str | os.PathLike[str], fit: bool, defaults: Defaults | None, options: Options) -> list[Path]:
    if options.out is None:
        raise InputError("--renumber writes RENUMF90's files in a folder. Name it with --out.")
    file = ParameterFile(parameters)
    if not file.is_raw:
        raise InputError(f"{file.name} is a file for BLUPF90, whose data are numbered already. Leave out --renumber.")
    files = read_instructions(file, Settings(file, defaults)).renumbered
    assert files
    out = Path(options.out).expanduser()
    write_listed(out, partial(files.write, out=out, estimating=fit), map(str, file.inputs), options.overwrite)
    return [out / name for name in files.names(out)]


def _run(problem: Problem, options: Options, journal: Journal) -> Fit:
    """Estimate the variances if the file asks for that, and solve."""
    inputs = (*problem.inputs, *run_inputs(options))
    options = _as_the_file_asks(problem, options)
    outputs = None
    if options.out is not None:
        out = Path(options.out).expanduser()
        outputs = OutputFiles(problem, out, has_reliabilities=options.reliability != "none")
        check_replaceable(out, outputs.names, inputs, options.overwrite)

    translation, mode, estimate = problem.translation, problem.mode, None
    if problem.residual_model:
        source, model = translation.source, problem.residual_model
        if mode.estimating:
            source, estimate = residuals.estimated(source, model, problem.theta, problem.is_held, options)
        else:
            source, estimate = residuals.at_given_coefficients(source, model, problem.theta)
        translation = Translation(source)

    layout = Layout(translation.source.with_families(translation.design))
    write_beside = partial(outputs.write, translation, layout) if outputs else None
    built = BuiltModel(translation.source, Solvers(layout), inputs=inputs, beside=write_beside)
    try:
        if mode.asks_for_reml and not (mode.estimating or estimate or layout.design.outcome):
            equations, _ = built.solvers.choose(solver_needs(options, estimating=False))
            estimate = without_iterating(equations, problem.theta, problem.is_held)
        return evaluate(built, options, mode.estimating and estimate is None, journal, estimate)
    except NotPositiveDefiniteError:
        if all(structure.is_definite for structure in single_step_structures(layout.design)):
            raise
        raise ModelError(
            "BLUPF90's H-inverse is not positive definite for these data, nor are the equations, so their solution "
            "is no BLUP. That comes of groups or no inbreeding in A-inverse, or of OPTION TauOmega. Change those, "
            "give OPTION TauOmega 1 0.7, or use single_step() with --groups. For RENUMF90's files alone, add "
            "--renumber."
        ) from None


def _as_the_file_asks(problem: Problem, options: Options) -> Options:
    """Add the file's variances, functions and requests to the options of the run."""
    design, theta, is_held = problem.translation.design, problem.theta, problem.is_held
    functions = [function.text(design.parameters.names) for function in problem.functions]
    options = replace(options, variances=theta, var=None, function=functions, gwas=problem.wants_marker_tests)
    if problem.mode.estimating and is_held.any():
        options = replace(options, restrict=(np.eye(len(theta))[is_held], theta[is_held]))
    if problem.wants_standard_errors:
        return replace(options, reliability="exact")
    cause = _against_reliabilities(design) if options.reliability == "auto" else None
    if cause:
        note(f"With {cause}, an animal's variance is not known, so there are no reliabilities.")
        return replace(options, reliability="none")
    return options


def _against_reliabilities(design: Design) -> str | None:
    """Return what makes BLUPF90's H no covariance of the animals, if anything does."""
    for structure in single_step_structures(design):
        if structure.pedigree.mendelian.max() > _GROUP_VARIANCE:
            return "groups in A-inverse alone"
        if not structure.is_definite:
            return f"an H-inverse that {'may not be' if structure.has_core else 'is not'} positive definite"
    return None
