"""`mme fit` and `mme blup`."""

import gc
import os
import sys
from typing import Any

import typer

from mme.cli import flags


def fit(
    records: flags.Records,
    formula: flags.Formulas,
    pedigree: flags.Pedigree = None,
    out: flags.Out = None,
    method: flags.Method = None,
    var: flags.Var = None,
    variances: flags.Variances = None,
    restrict: flags.Restrict = None,
    prior_moments: flags.PriorMoments = None,
    prior_covariance: flags.PriorCovariance = None,
    traces: flags.Traces = None,
    probes: flags.Probes = None,
    seed: flags.Seed = None,
    max_iterations: flags.MaxIterations = None,
    resume: flags.Resume = False,
    solver: flags.Solver = None,
    tolerance: flags.Tolerance = None,
    warm_start: flags.WarmStart = None,
    reliability: flags.Reliability = None,
    ginverse: flags.GInverse = None,
    constraint: flags.Constraint = None,
    contrast: flags.Contrast = None,
    means: flags.Means = None,
    wald: flags.Wald = False,
    function: flags.Function = None,
    index: flags.Index = None,
    curve: flags.Curve = None,
    total: flags.Total = None,
    groups: flags.Groups = None,
    group_years: flags.GroupYears = None,
    random_groups: flags.RandomGroups = False,
    inbreeding: flags.Inbreeding = True,
    matrix: flags.Matrix = None,
    inverse: flags.Inverse = None,
    diagonal: flags.Diagonal = None,
    weights: flags.Weights = None,
    residual_by: flags.ResidualBy = None,
    missing: flags.Missing = None,
    drop_incomplete: flags.DropIncomplete = False,
    format: flags.Format = None,
    threads: flags.Threads = None,
    quiet: flags.Quiet = False,
) -> None:
    """Estimate the variances, then BLUE and BLUP.

    \b
    mme fit records.csv "milk ~ C(lact) + (1|herd) + (1|id) + (1|ped(id))" \\
        --pedigree pedigree.csv --out run1
    """
    _evaluate("fit", dict(locals()))


def blup(
    records: flags.Records,
    formula: flags.Formulas,
    pedigree: flags.Pedigree = None,
    out: flags.Out = None,
    var: flags.Var = None,
    variances: flags.Variances = None,
    solver: flags.Solver = None,
    tolerance: flags.Tolerance = None,
    warm_start: flags.WarmStart = None,
    reliability: flags.Reliability = None,
    ginverse: flags.GInverse = None,
    constraint: flags.Constraint = None,
    contrast: flags.Contrast = None,
    means: flags.Means = None,
    wald: flags.Wald = False,
    function: flags.Function = None,
    index: flags.Index = None,
    curve: flags.Curve = None,
    total: flags.Total = None,
    groups: flags.Groups = None,
    group_years: flags.GroupYears = None,
    random_groups: flags.RandomGroups = False,
    inbreeding: flags.Inbreeding = True,
    matrix: flags.Matrix = None,
    inverse: flags.Inverse = None,
    diagonal: flags.Diagonal = None,
    weights: flags.Weights = None,
    residual_by: flags.ResidualBy = None,
    missing: flags.Missing = None,
    drop_incomplete: flags.DropIncomplete = False,
    format: flags.Format = None,
    threads: flags.Threads = None,
    quiet: flags.Quiet = False,
) -> None:
    """BLUE and BLUP at given variances.

    \b
    mme blup records.csv "milk ~ C(hys) + (1|ped(id))" --pedigree pedigree.csv \\
        --var "ped(id)=30" --var residual=70 --out run2
    """
    _evaluate("blup", dict(locals()))


def _evaluate(command: str, options: dict[str, Any]) -> None:
    if (options["threads"] or 0) > 0:
        os.environ.setdefault("POLARS_MAX_THREADS", str(options["threads"]))  # read once, when Polars loads
    gc.disable()  # the libraries make a great many objects, none of them garbage
    from mme import api

    gc.freeze()
    gc.enable()

    result = getattr(api, command)(**options)
    print(result.summary())
    if options["out"]:
        print(f"\nResults are in {options['out']}.")
    elif not options["quiet"]:
        print("Add --out DIR to save every solution.", file=sys.stderr)
    if not result.converged:
        raise typer.Exit(3)
