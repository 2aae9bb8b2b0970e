"""`mme compare`."""

from pathlib import Path

from mme.cli import flags


def compare(
    records: flags.Records,
    formula: flags.Formulas,
    pedigree: flags.Pedigree = None,
    out: flags.Out = None,
    var: flags.Var = None,
    variances: flags.Variances = None,
    restrict: flags.Restrict = None,
    prior_moments: flags.PriorMoments = None,
    prior_covariance: flags.PriorCovariance = None,
    traces: flags.Traces = None,
    probes: flags.Probes = None,
    seed: flags.Seed = None,
    solver: flags.Solver = None,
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
    """Every estimator of the variances, side by side.

    \b
    mme compare records.csv "weight ~ C(line) + (1|sire)"
    """
    options = dict(locals())
    from mme import api
    from mme.results.comparison import describe

    table = api.compare(**options)
    print("\n".join([*formula, "", describe(table)]) + (f"\n\nResults are in {Path(out)}." if out else ""))
