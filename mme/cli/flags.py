"""The arguments and options that commands share."""

from typing import Annotated, Any

from typer import Argument, Option

from mme.options import CHOICES


def _option(name: str, metavar: str, help: str) -> Any:
    return Option(f"--{name}", metavar=metavar, help=help, show_default=False)


def _choice(name: str, help: str) -> Any:
    return _option(name, "NAME", f"{help}: {CHOICES[name][0]} (default), {', '.join(CHOICES[name][1:])}.")


Records = Annotated[str, Argument(metavar="RECORDS", help="A table of records: CSV or other text, Parquet or .xlsx.")]
Formulas = Annotated[
    list[str], Argument(metavar="FORMULA...", help="The model in lme4's notation, or one for each trait.")
]
Pedigree = Annotated[str | None, _option("pedigree", "FILE", "Columns id, sire and dam, for ped(id).")]
Groups = Annotated[str | None, _option("groups", "PREFIX", "Parent codes that start so are unknown-parent groups.")]
GroupYears = Annotated[int | None, _option("group-years", "N", "Group unknown parents by periods of N birth years.")]
RandomGroups = Annotated[bool, Option("--random-groups", help="Take the groups as random, not fixed.")]
Inbreeding = Annotated[
    bool, Option(" /--no-inbreeding", help="Build A-inverse as if no animal were inbred.", show_default=False)
]
Matrix = Annotated[list[str] | None, _option("matrix", "NAME=FILE", "A covariance matrix, for cov(id, NAME). Repeats.")]
Inverse = Annotated[list[str] | None, _option("inverse", "NAME=FILE", "The inverse of such a matrix. Repeats.")]
Diagonal = Annotated[
    list[str] | None, _option("diagonal", "TERM", "No covariances within this term, or residual. Repeats.")
]
Weights = Annotated[str | None, _option("weights", "COLUMN", "A record's residual variance is divided by its weight.")]
ResidualBy = Annotated[str | None, _option("residual-by", "COLUMN", "A residual variance for each level of COLUMN.")]
Missing = Annotated[list[str] | None, _option("missing", "CODE", "A further code for a missing value. Repeats.")]
DropIncomplete = Annotated[bool, Option("--drop-incomplete", help="Drop records that lack a random term's level.")]
Var = Annotated[
    list[str] | None, _option("var", "TERM=VALUE", "A variance: given (blup), or start or prior (fit). Repeats.")
]
Variances = Annotated[str | None, _option("variances", "FILE", "The same, from the variances.csv of an earlier run.")]
Method = Annotated[str | None, _choice("method", "The estimator")]
Restrict = Annotated[
    list[str] | None, _option("restrict", "TEXT", "An equation in the variances: 'herd = 0.25 * residual'. Repeats.")
]
PriorMoments = Annotated[
    str | None, _option("prior-moments", "FILE", "For baique: mean products of the variances, headed by term.")
]
PriorCovariance = Annotated[
    str | None, _option("prior-covariance", "FILE", "For baique: the covariance about a mean given by --var.")
]
Traces = Annotated[str | None, _choice("traces", "How traces are computed")]
Probes = Annotated[
    int | None, _option("probes", "N", "Random probes for stochastic traces. Default: as many as needed.")
]
Seed = Annotated[int | None, _option("seed", "N", "The probes' seed; the same seed gives the same result. Default 0.")]
MaxIterations = Annotated[
    int | None, _option("max-iterations", "N", "Stop unconverged after N iterations. Default 100.")
]
Solver = Annotated[str | None, _choice("solver", "The solver")]
Resume = Annotated[bool, Option("--resume", help="Go on from the checkpoint that a stopped fit left in --out.")]
Tolerance = Annotated[float | None, _option("tolerance", "X", "pcg's largest error, in genetic s.d. Default 1e-4.")]
WarmStart = Annotated[str | None, _option("warm-start", "DIR", "Start pcg from an earlier run's solutions.")]
GInverse = Annotated[str | None, _choice("ginverse", "The g-inverse for a rank-deficient X")]
Constraint = Annotated[
    list[str] | None, _option("constraint", "TEXT", "A function set to zero: 'C(a)[1] + C(a)[2]'. Repeats.")
]
Contrast = Annotated[
    list[str] | None, _option("contrast", "TEXT", "A function to estimate: 'C(sex)[M] - C(sex)[F]'. Repeats.")
]
Means = Annotated[list[str] | None, _option("means", "FACTOR", "Marginal means of a fixed factor. Repeats.")]
Wald = Annotated[bool, Option("--wald", help="An F test of each fixed term.")]
Function = Annotated[
    list[str] | None, _option("function", "TEXT", "A function of the variances: 'ratio = id / residual'. Repeats.")
]
Index = Annotated[list[str] | None, _option("index", "TEXT", "A selection index: 'profit = 2*milk + 5*fat'. Repeats.")]
Curve = Annotated[
    list[str] | None, _option("curve", "POINTS", "Breeding values and heritability at dim=5,105,305 or dim=5:305:50.")
]
Total = Annotated[list[str] | None, _option("total", "POINTS", "The same, summed over dim=5:305.")]
Reliability = Annotated[str | None, _choice("reliability", "How reliabilities are computed")]
Out = Annotated[str | None, _option("out", "DIR", "Write the result files here.")]
Format = Annotated[str | None, _choice("format", "The format of tables")]
Threads = Annotated[int | None, _option("threads", "N", "Use at most N threads. Default: all cores.")]
Quiet = Annotated[bool, Option("--quiet", help="No progress or notes on standard error.")]
