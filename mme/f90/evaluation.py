"""`mme.blupf90`: read a parameter file, run its model, and write BLUPF90's files beside mme's."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Unpack

import numpy as np

from mme.api.evaluation import BuiltModel, claimed_out, evaluate, run_inputs
from mme.arrays import Vector
from mme.equations.layout import Layout
from mme.equations.selection import Solvers
from mme.errors import InputError, ModelError, NotPositiveDefiniteError
from mme.f90 import residuals
from mme.f90.application import StatedModel, read_application
from mme.f90.functions import variance_functions
from mme.f90.genotypes import check_agreement
from mme.f90.renumber import read_instructions
from mme.f90.settings import Settings
from mme.f90.solutions import OutputFiles
from mme.f90.text import ParameterFile
from mme.io.folders import check_replaceable
from mme.model.design import Design
from mme.model.sources.translation import Translation
from mme.options import BLUPF90_OPTIONS, CHOICES, Options, keywords
from mme.options.documentation import takes_options
from mme.options.headings.blupf90 import Defaults
from mme.relationship.structure import GenotypedPart
from mme.results.files import result_files
from mme.results.fit import Fit
from mme.runtime.journal import Journal, note, stage
from mme.runtime.session import working
from mme.variance.given_variances import completed, given_values

_GROUP_VARIANCE = 1e3  # a Mendelian variance above this is no animal's


@takes_options("blupf90")
def blupf90(
    parameters: str | os.PathLike[str],
    *,
    fit: bool = False,
    defaults: Defaults | None = None,
    **options: Unpack[keywords.Blupf90Keywords],
) -> Fit:
    """Run a parameter file of BLUPF90, or an instruction file of RENUMF90.

    With `out`, BLUPF90's `solutions` and the other files that the parameters ask for are written beside mme's own.

    Parameters
    ----------
    parameters : str or path
        The file. Those that it names are looked for in the working folder, and then beside it.
    fit : bool, default False
        Estimate the variances by REML, starting from the file's. OPTION method VCE does the same.
    defaults : {"old", "current"}, optional
        With "current", what the file leaves out is as in BLUPF90's current version: RENUMF90 allows for inbreeding,
        and G is tuned before it is blended. Otherwise it is as in old versions.

    Returns
    -------
    Fit
        The traits are named y1, y2, … and the terms effect1, effect2, …, in the file's order.

    Raises
    ------
    InputError
        If a file is absent or faulty, or has an OPTION that is not supported.
    ModelError
        If the model cannot be solved as stated, as when H⁻¹ is not positive definite.
    """
    checked = Options.checked(options, BLUPF90_OPTIONS)
    if defaults not in (None, *CHOICES["defaults"]):
        raise InputError(f"'{defaults}' is not a choice for defaults. Choose from: {', '.join(CHOICES['defaults'])}.")
    option_files = run_inputs(checked)
    with working(checked) as journal, claimed_out(checked, [*result_files(checked), "solutions"], [parameters]):
        with stage("read", f"Reading {parameters}"):
            file = ParameterFile(parameters)
            settings = Settings(file, current=defaults == "current")
            fit = settings.choice("method", "BLUP", "VCE") == "VCE" or fit
            outputs = _output_files(file, settings)
            read = read_instructions if file.is_raw else read_application
            stated = read(file, settings)
        outputs = replace(outputs, pedigrees=stated.pedigrees)
        inputs = (*map(os.path.abspath, file.inputs), *option_files)
        if checked.out is not None:
            check_replaceable(Path(checked.out).expanduser(), outputs.names, inputs, checked.overwrite)
        if outputs.standard_errors:
            checked = replace(checked, reliability="exact")
        return _run(stated, settings, fit, checked, outputs, inputs, journal)


def _output_files(file: ParameterFile, settings: Settings) -> OutputFiles:
    standard_errors = "sol" in settings and settings.choice("sol", "se") == "se"
    solver = settings.choice("solv_method", "PCG", "FSPAK", "SOR")
    return OutputFiles(
        as_pcg=solver == "PCG" and not standard_errors,  # BLUPF90 factors the equations for standard errors
        standard_errors=standard_errors,
        original_ids=file.is_raw or "origID" in settings,
        residuals="residual" in settings,
    )


def _run(
    stated: StatedModel,
    settings: Settings,
    fit: bool,
    options: Options,
    outputs: OutputFiles,
    inputs: tuple[str, ...],
    journal: Journal,
) -> Fit:
    """Build the model that was read, estimate its variances if `fit`, and solve it."""
    _check_estimation(settings, fit, options)
    with stage("design"):
        translation = Translation(stated.source)
    design = translation.design
    theta = _variances(stated, design, options)
    options = replace(options, variances=theta, var=None, function=variance_functions(settings, stated.source, design))
    if fit:
        options = _holding_zero_residuals(options, design, theta)
    options = _for_single_step(design, settings, options)

    estimate = None
    residual_model = _residual_model(settings, stated)
    if residual_model:
        if fit:
            weighted_source, estimate = residuals.estimated(stated.source, residual_model, theta, options)
        else:
            weighted_source, estimate = residuals.at_given_coefficients(stated.source, residual_model, theta)
        translation = Translation(weighted_source)

    layout = Layout(translation.design)
    write_beside = partial(outputs.write, translation, layout)
    built = BuiltModel(translation.source, Solvers(layout), inputs=inputs, beside=write_beside)
    try:
        return evaluate(built, options, fit and estimate is None, journal, estimate)
    except NotPositiveDefiniteError:
        if all(structure.is_definite for structure in _single_step_structures(layout.design)):
            raise
        raise ModelError(
            "BLUPF90's H-inverse is not positive definite for these data, nor are the equations, so their solution "
            "is no BLUP. That comes of groups or no inbreeding in A-inverse, or of OPTION TauOmega. Change those, "
            "give OPTION TauOmega 1 0.7, or use single_step() with --groups."
        ) from None


def _check_estimation(settings: Settings, fit: bool, options: Options) -> None:
    if fit:
        return
    by_class = settings.get("hetres_int")
    if by_class and options.variances is None:
        raise by_class.fault(
            "OPTION hetres_int needs a variance for each class. Add --fit, or --variances of an earlier fit."
        )
    if "EM-REML" in settings:
        note("The file has options of REML, but the variances are taken as given. --fit estimates them.")


def _variances(stated: StatedModel, design: Design, options: Options) -> Vector:
    """Return θ: the file's, but for any variances that the options give."""
    matrices = [group.slot_covariance for group in stated.source.groups]
    matrices += [stated.residual[np.ix_(block.traits, block.traits)] for block in design.residual.covariances]
    parameters = design.parameters
    return completed(parameters, given_values(parameters, parameters.vector(matrices), *options.given), None)


def _holding_zero_residuals(options: Options, design: Design, theta: Vector) -> Options:
    """BLUPF90 keeps a residual covariance at zero if it starts there."""
    zeros = np.flatnonzero(design.parameters.is_residual & (theta == 0))
    if not len(zeros):
        return options
    return replace(options, restrict=(np.eye(len(theta))[zeros], np.zeros(len(zeros))))


def _single_step_structures(design: Design) -> list[GenotypedPart]:
    structures = (term.structure.genotyped_part for term in design.terms)
    return [structure for structure in structures if structure is not None]


def _for_single_step(design: Design, settings: Settings, options: Options) -> Options:
    """Check G against A₂₂, and leave out reliabilities where BLUPF90's H is no covariance of the animals."""
    for structure in _single_step_structures(design):
        check_agreement(structure, settings)
        has_groups = structure.pedigree.mendelian.max() > _GROUP_VARIANCE
        if options.reliability == "auto" and (has_groups or not structure.is_definite):
            cause = "groups in A-inverse alone" if has_groups else "an H-inverse that is not positive definite"
            note(f"With {cause}, an animal's variance has no meaning, so there are no reliabilities.")
            return replace(options, reliability="none")
    return options


def _residual_model(settings: Settings, stated: StatedModel) -> residuals.LogLinearModel | None:
    """Return the model of OPTION hetres_pos and hetres_pol. One coefficient more than covariates is an intercept."""
    coefficients = settings.get("hetres_pol")
    line = settings.get("hetres_pos") or coefficients
    if line is None:
        return None
    x = stated.residual_covariates
    if coefficients is None or x is None or len(stated.source.traits) > 1 or "hetres_int" in settings:
        raise line.fault("OPTION hetres_pos and hetres_pol are supported together, for one trait, without hetres_int.")
    records, covariates = x.shape
    b = np.array(coefficients.numbers(covariates, covariates + 1))
    intercept = np.ones((records, len(b) - covariates))
    return residuals.LogLinearModel(np.hstack([intercept, x]), b)
