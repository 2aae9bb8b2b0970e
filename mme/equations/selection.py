"""Which solver a model gets, from the predicted fill, time and memory."""

from dataclasses import dataclass
from functools import cache

from mme.equations.direct.latent import LatentSolver
from mme.equations.direct.low_rank import LowRankSolver
from mme.equations.direct.solver import DirectSolver
from mme.equations.iterative.latent import LatentIterativeSolver
from mme.equations.iterative.solver import IterativeSolver
from mme.equations.latent import has_sparse_forms, is_trial
from mme.equations.layout import Layout
from mme.equations.system import Equations
from mme.errors import InputError, ModelError
from mme.linalg import backends
from mme.model.design import Design
from mme.mpi import collectives
from mme.relationship.genomic.on_markers import MOST_INVERTED
from mme.relationship.structure import GenotypedPart
from mme.runtime.journal import note, progress
from mme.runtime.memory import available_bytes, free_text, outgrow_share, size_text

_SMALL = 100_000  # equations, up to which a factorisation is tried even for one solve
_HUGE = 3_000_000  # equations, past which ordering alone takes longer than conjugate gradients
_SLOW_WITHOUT_CHOLMOD = 500_000  # equations
_PATIENCE = 600.0  # seconds that exact answers are worth
_PATIENCE_FOR_TRIALS = 6_000.0  # on pcg each of their many parameters takes a solve in every round
_DENSE_FLOPS = 2e10  # a second
_EVALUATIONS = 6  # of the likelihood, in a usual fit


@dataclass(frozen=True)
class SolverNeeds:
    """What a run asks of its solver."""

    solver: str = "auto"
    estimating: bool = False
    inverse: bool = True  # the selected inverse would be used
    exact: str | None = None  # an option that insists on it
    tolerance: float | None = None
    many: bool = False  # right-hand sides for each set of variances

    @property
    def evaluations(self) -> int:
        """How many sets of variances the run is likely to solve at."""
        return _EVALUATIONS if self.estimating else 1


class Solvers:
    """A model's equations on each solver, built when first asked for and then kept."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._direct: Equations | None = None
        self._iterative: dict[int, Equations] = {}  # by the number of parts that it is cut into

    def choose(self, need: SolverNeeds) -> tuple[Equations, str]:
        """Return the equations, and why they are on their solver."""
        if collectives.divided():
            return self._pcg(need), f"the equations are divided among {collectives.count()} MPI ranks"
        if need.exact and need.solver == "pcg":
            raise InputError(f"{need.exact} needs a factorisation, which pcg does not make. Leave one of the two out.")
        asked = f"--solver {need.solver}" if need.solver != "auto" else need.exact
        direct, reason = None, ""
        if need.solver != "pcg" or not self.layout.size:
            direct, reason = self._direct_if_it_serves(need, bool(asked))
        if asked and need.solver != "pcg" and not direct:
            raise ModelError(f"{asked} cannot be had: {reason}. Use --solver pcg, or a machine with more memory.")
        if asked:
            reason = f"{asked} was given"
        progress(f"Using the {'direct' if direct else 'pcg'} solver: {reason}")
        if direct and self.layout.size > _SLOW_WITHOUT_CHOLMOD and backends.cholmod is None:
            _recommend_cholmod()
        if direct:
            return direct, reason
        for text in {part.reason_for_form for part in self._genotyped_parts if part.reason_for_form}:
            note(text)
        return self._pcg(need), reason

    @property
    def _genotyped_parts(self) -> list[GenotypedPart]:
        return [term.structure.genotyped_part for term in self.layout.terms if term.structure.genotyped_part]

    def _objection(self, need: SolverNeeds) -> str | None:
        """Return why a factorisation is not worth even ordering, if it is not."""
        layout = self.layout
        if layout.size > _SMALL and not (need.inverse or need.estimating or need.many):
            return "one solve is all that is needed, which costs less than a factorisation"
        if layout.size > _HUGE:
            return "ordering so many equations would alone take longer than conjugate gradients"
        for part in self._genotyped_parts:
            if part.objection_to_factor:
                return part.objection_to_factor
        if layout.dense_order**3 / _DENSE_FLOPS * need.evaluations > _PATIENCE:
            return f"a factor would be dense over {layout.dense_order:,} equations of genotyped animals"
        return None

    def _direct_if_it_serves(self, need: SolverNeeds, asked: bool) -> tuple[Equations | None, str]:
        layout = self.layout
        for term in layout.terms:
            if not (term.structure.sparse_precision or term.structure.root):
                return None, f"the inverse covariance of {term.name} is known only through its products"
        objection = None if asked else self._objection(need)
        if objection:
            return None, objection
        if self._direct is None:
            is_latent = has_sparse_forms(layout.design)
            needed = (LatentSolver if is_latent else DirectSolver).analysis_bytes(layout)
            if needed > available_bytes():
                return None, _shortage("the coefficient matrix", needed)
            kind = LatentSolver if is_latent else LowRankSolver if layout.is_factored else DirectSolver
            self._direct = Equations(layout, kind(layout))
        solver = self._direct.direct
        assert solver
        seconds, needed = solver.cost(need.inverse)
        seconds *= need.evaluations
        factor, fits = f"a factor of {solver.nonzeros:,} non-zeros", needed <= available_bytes()
        patience = _PATIENCE_FOR_TRIALS if need.estimating and is_trial(layout.design) else _PATIENCE
        if fits and (asked or seconds <= patience):
            return self._direct, f"{factor} fits in {size_text(needed)}, and takes about {max(seconds, 1):.0f} s"
        del solver
        self._direct = None  # its pattern would take memory from pcg
        return None, f"{factor} would take about {seconds / 60:,.0f} minutes" if fits else _shortage(factor, needed)

    def _check_trial_has_inverse(self) -> None:
        """Structured covariances multiply by H⁻¹, which on the markers takes a solve of its own each time."""
        for part in self._genotyped_parts:
            if not part.has_cheap_inverse and len(part.genotyped) > MOST_INVERTED:
                raise ModelError(
                    f"A structured covariance cannot be solved on the markers, and G of {len(part.genotyped):,} "
                    "animals is not inverted unasked. Add --genomic apy or --genomic inverse."
                )

    def _pcg(self, need: SolverNeeds) -> Equations:
        if is_trial(self.layout.design):
            self._check_trial_has_inverse()
        parts = IterativeSolver.parts_for(self.layout)
        needed = IterativeSolver.bytes_for(self.layout, need.estimating, built=parts in self._iterative)
        if needed > available_bytes():
            raise ModelError(
                f"The model does not fit: {_shortage('even pcg', needed)}. Use a machine with more memory."
            )
        if parts not in self._iterative:
            kind = LatentIterativeSolver if is_trial(self.layout.design) else IterativeSolver
            self._iterative = {parts: Equations(self.layout, kind(self.layout))}
        equations = self._iterative[parts]
        equations.restart(need.tolerance, need.estimating or need.many or need.inverse)
        return equations


def equations_like(equations: Equations, design: Design) -> Equations:
    """Return the equations of a variant of a model, on the model's solver."""
    variant = Solvers(Layout(design)).choose(SolverNeeds(equations.solver.name, inverse=False))[0]
    if variant.iterative:
        variant.iterative.serves = equations.iterative
    return variant


def direct_equations(layout: Layout) -> Equations:
    """Return a model's equations on the direct solver, for estimating its variances."""
    return Solvers(layout).choose(SolverNeeds("direct", estimating=True))[0]


@cache  # once is enough
def _recommend_cholmod() -> None:
    note(f"CHOLMOD would order so many equations faster than SuperLU does. {backends.FAST_PATH}")


def _shortage(what: str, needed: float) -> str:
    outgrow_share()
    return f"{what} needs about {size_text(needed)}, and {free_text()}"
