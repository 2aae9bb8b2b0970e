"""`mme.blupf90`: read a parameter file, run its model, and write BLUPF90's files beside mme's."""

import os
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mme.api.evaluation import BuiltModel, claimed_out, evaluate, run_inputs
from mme.arrays import Matrix, Vector
from mme.equations.layout import Layout
from mme.equations.selection import Solvers
from mme.errors import InputError, ModelError, NotPositiveDefiniteError
from mme.f90 import residuals, solutions
from mme.f90.application import StatedModel, read_application
from mme.f90.genotypes import check_agreement
from mme.f90.renumber import read_instructions
from mme.f90.settings import Settings
from mme.f90.text import Line, ParameterFile
from mme.io.folders import check_replaceable
from mme.model.design import Design
from mme.model.sources.numbered import Translation
from mme.options import BLUPF90_OPTIONS, CHOICES, Options
from mme.relationship.genomic.single_step import Dense, SingleStep
from mme.results.content import Content
from mme.results.files import result_files
from mme.results.fit import Fit
from mme.runtime.journal import note, stage
from mme.runtime.session import working
from mme.variance.estimate import Estimate
from mme.variance.given_variances import completed, given_values


def blupf90(
    parameters: str | os.PathLike[str], *, fit: bool = False, defaults: str | None = None, **options: Any
) -> Fit:
    """Run a parameter file of BLUPF90 or of RENUMF90. The options are those of `mme blupf90`.

    The variances are estimated with `fit`, or if the file has OPTION method VCE.
    """
    checked = Options.checked(options, BLUPF90_OPTIONS)
    if defaults not in (None, *CHOICES["defaults"]):
        raise InputError(f"'{defaults}' is not a choice for defaults. Choose from: {', '.join(CHOICES['defaults'])}.")
    given_files = run_inputs(checked)
    with working(checked) as journal, claimed_out(checked, [*result_files(checked), "solutions"], [parameters]):
        with stage("read", f"Reading {parameters}"):
            settings = Settings(file := ParameterFile(parameters), defaults == "current")
            fit = settings.choice("method", "BLUP", "VCE") == "VCE" or fit
            errors = settings.get("sol") is not None and settings.choice("sol", "se") == "se"
            iterated = settings.choice("solv_method", "PCG", "FSPAK", "SOR") == "PCG" and not errors
            stated = (read_instructions if file.is_raw else read_application)(file, settings)
        inputs = (*map(os.path.abspath, file.inputs), *given_files)
        if checked.out is not None:
            names = ["solutions", *stated.pedigrees]
            if file.is_raw or "origID" in settings:
                names.append("solutions.orig")
            if "residual" in settings:
                names.append("yhat_residual")
            check_replaceable(Path(checked.out).expanduser(), names, inputs, checked.overwrite)
        _check_estimation(settings, fit, checked)
        with stage("design"):
            translation = Translation(stated.source)
        design = translation.design
        theta = completed(
            design.parameters, given_values(design.parameters, _variances(stated, design), *checked.given), None
        )
        functions = [
            _function(line[1:], stated, design) for line in settings.lines if line.words[0] == "se_covar_function"
        ]
        checked = replace(
            checked,
            variances=theta,
            var=None,
            function=functions,
            reliability="exact" if errors else checked.reliability,
        )
        if fit and (zeros := np.flatnonzero(design.parameters.is_residual & (theta == 0))).size:
            checked = replace(checked, restrict=(np.eye(len(theta))[zeros], np.zeros(len(zeros))))
        checked, found = _for_single_step(translation, settings, checked), None
        if log_linear := _log_linear(settings, stated):
            if fit:
                source, found = residuals.estimated(stated.source, *log_linear, theta, checked)
            else:
                source, mean = residuals.weighted(stated.source, *log_linear)
                found = Estimate(
                    "blup",
                    np.append(theta[:-1], mean),
                    tables={"residual-model": residuals.coefficient_table(log_linear[1])},
                )
            translation = Translation(source)
        layout = Layout(translation.design)

        def beside(content: Content, folder: Path) -> None:
            solutions.write_solutions(
                translation, layout, content, folder, iterated, errors, file.is_raw or "origID" in settings
            )
            for name, table in stated.pedigrees.items():
                solutions.write_columns(table, folder / name)
            if "residual" in settings:
                solutions.write_residuals(layout, content, folder)

        built = BuiltModel(translation.source, Solvers(layout), inputs=inputs, beside=beside)
        try:
            return evaluate(built, checked, fit and not found, journal, found)
        except NotPositiveDefiniteError:
            if not any(isinstance(t.structure, SingleStep) and not _is_definite(t.structure) for t in layout.terms):
                raise
            raise ModelError(
                "BLUPF90's H-inverse is not positive definite for these data, nor are the equations, so their solution "
                "is no BLUP. That comes of groups or no inbreeding in A-inverse, or of OPTION TauOmega. Change those, "
                "give OPTION TauOmega 1 0.7, or use single_step() with --groups."
            ) from None


def _is_definite(structure: SingleStep) -> bool:
    return not isinstance(structure.marginal, Dense) or structure.marginal.is_definite


def _check_estimation(settings: Settings, fit: bool, options: Options) -> None:
    if (line := settings.get("hetres_int")) and not fit and options.variances is None:
        raise line.fault(
            "OPTION hetres_int needs a variance for each class. Add --fit, or --variances of an earlier fit."
        )
    if not fit and "EM-REML" in settings:
        note("The file has options of REML, but the variances are taken as given. --fit estimates them.")


def _variances(stated: StatedModel, design: Design) -> Vector:
    count, matrices = len(design.traits), []
    for group in stated.source.groups:
        own = [k * count + t for t, k in group.slots]
        matrices.append(group.covariance[np.ix_(own, own)])
    return design.parameters.vector(
        matrices + [stated.residual[np.ix_(own.traits, own.traits)] for own in design.residual.covariances]
    )


def _function(line: Line, stated: StatedModel, design: Design) -> str:
    """Write a function of G_e1_e2_t1_t2 and R_t1_t2 with mme's names."""
    places: dict[str, tuple[Any, int, int]] = {}
    for group, term in zip(stated.source.groups, design.terms, strict=True):
        for (a, (t, k)), (b, (u, m)) in (
            (one, other) for one in enumerate(group.slots) for other in enumerate(group.slots)
        ):
            places[f"G_{group.effects[k] + 1}_{group.effects[m] + 1}_{t + 1}_{u + 1}"] = (term.covariance, a, b)
    if len(blocks := design.residual.covariances) == 1:
        places |= {f"R_{a + 1}_{b + 1}": (blocks[0], a, b) for a, b in np.ndindex(len(blocks[0]), len(blocks[0]))}
    if len(line.words) != 2:
        raise line.fault("OPTION se_covar_function needs a name, and an expression without blanks.")
    return f"{line.words[0]} = " + re.sub(r"[GR](_\d+)+", partial(_element, line, places), line.words[1]).replace(
        "**", "^"
    )


def _element(line: Line, places: dict[str, tuple[Any, int, int]], found: re.Match[str]) -> str:
    if found[0] not in places:
        raise line.fault(f"the model has no {found[0]}. Write G_effect_effect_trait_trait or R_trait_trait.")
    block, *pair = places[found[0]]
    return dict(zip(zip(*block.elements, strict=True), block.names, strict=True)).get(tuple(sorted(pair)), "0") + " "


def _for_single_step(translation: Translation, settings: Settings, options: Options) -> Options:
    for structure in (term.structure for term in translation.design.terms):
        if isinstance(structure, SingleStep):
            check_agreement(structure, settings)
            grouped = structure.additive.mendelian.max() > 1e3
            if options.reliability == "auto" and (grouped or not _is_definite(structure)):
                cause = "groups in A-inverse alone" if grouped else "an H-inverse that is not positive definite"
                note(f"With {cause}, an animal's variance has no meaning, so there are no reliabilities.")
                return replace(options, reliability="none")
    return options


def _log_linear(settings: Settings, stated: StatedModel) -> tuple[Matrix, Vector] | None:
    """Return the covariates of the residual variance's logarithm, and their coefficients."""
    start, x = settings.get("hetres_pol"), stated.covariates
    if (line := settings.get("hetres_pos") or start) is None:
        return None
    if start is None or x is None or len(stated.source.traits) > 1 or "hetres_int" in settings:
        raise line.fault("OPTION hetres_pos and hetres_pol are supported together, for one trait, without hetres_int.")
    b = np.array(start.numbers(x.shape[1], x.shape[1] + 1))
    return np.hstack([np.ones((len(x), len(b) - x.shape[1])), x]), b
