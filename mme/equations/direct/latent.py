"""The direct solver for models with covariance structures. It factors the equations of the latent effects."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from mme.arrays import Mask, Matrix, Sparse, Vector
from mme.equations.direct import products
from mme.equations.direct.latent_matrix import LatentMatrix
from mme.equations.latent import LatentMap, sparse_forms
from mme.equations.layout import Layout
from mme.errors import ModelError, NotPositiveDefiniteError
from mme.linalg.dense import factor_logdet, factored, mirrored
from mme.linalg.ginverse import column_blocks
from mme.linalg.products import compact, parts
from mme.model.design import Design
from mme.model.incidence import RecordBlocks
from mme.relationship.factored import Factored
from mme.runtime.journal import stage
from mme.runtime.memory import available_bytes, free_text, size_text
from mme.runtime.threads import all_threads

# Of the mean variance: what a singular K gets on its diagonal, to have an inverse. Results move by about as much.
_RIDGE = 1e-8
_MOST_PAIRS = 5e7  # of latent effects within levels, that are worth an analysis
_COLUMNS = 96  # that are solved together. Each is copied several times on its way.
_SOLVE_FLOPS = 1e10  # a second


def _ridged_inverse(structure: Factored) -> tuple[Sparse, float]:
    """Return the inverse and the log-determinant of a K that is known by its root, with a small ridge."""
    rows = structure.rows(slice(None))
    with all_threads():
        matrix = np.asfortranarray(rows @ rows.T, float)
        matrix[np.diag_indices_from(matrix)] += _RIDGE * np.diag(matrix).mean()
        factor = factored(matrix)
        logdet = factor_logdet(factor)
        inverse = mirrored(lapack.dpotri(factor, lower=True, overwrite_c=True)[0])
    return compact(sp.csr_array(inverse)), logdet


class LatentSolver:
    name = "direct"
    transformed = False  # fixed groups are columns of W

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.w = layout.matrix()
        roots = {index: term.structure.root for index, term in enumerate(layout.terms) if term.structure.root}
        self._ridged = {index: _ridged_inverse(root) for index, root in roots.items()}
        parameters = layout.design.parameters
        correlated = [(np.eye(len(block)) + block.free / len(block)) for block in parameters.blocks]
        self.move(layout.design, parameters.vector(correlated))
        self._residual = layout.design.residual.completed_precision(self._residuals)
        self._matrices: dict[bytes, LatentMatrix] = {}  # by the patterns of F, of which compound symmetry has two
        self._matrix = self._for_patterns()
        self._for_errors: LatentMatrix | None = None
        self._between_slots: dict[tuple[int, bytes], Vector] = {}  # by a term and weights
        cholesky = self._matrix.cholesky
        self.nonzeros, self.flops, self.backend = cholesky.nonzeros, cholesky.flops, cholesky.backend_name

    @staticmethod
    def analysis_bytes(layout: Layout) -> float:
        """Predict the memory that assembling and ordering take."""
        design = layout.design
        neighbours = 3**design.residual.field.grid.axes if design.residual.field else 1
        entries = layout.basis.x.grid.nnz + 3 * len(layout.terms) * len(design.y)
        dense = sum(term.width * term.structure.size**2 for term in layout.terms if term.structure.root)
        return 40.0 * entries * neighbours + 400 * layout.size + 60 * (dense + layout.dense_order**2 / 4)

    def cost(self, inverse: bool) -> tuple[float, float]:
        """Predict the seconds and bytes of a factorisation, and if wanted its inverse."""
        return self._matrix.cholesky.cost(inverse)

    def move(self, design: Design, theta: Vector) -> None:
        """Take θ, and the design at θ, for the next `update`."""
        self._design = design
        self._latent = LatentMap(self._layout, sparse_forms(design, theta))
        self._residuals = design.parameters.matrices(theta)[len(design.terms) :]

    def _inverses(self) -> list[Sparse]:
        """Return each term's K⁻¹."""
        inverses = []
        for index, term in enumerate(self._design.terms):
            precision = term.structure.sparse_precision
            inverses.append(precision.inverse if precision else self._ridged[index][0])
        return inverses

    def _analysed(self, wanted: Sequence[Mask]) -> LatentMatrix:
        with stage("order", f"Ordering {self._latent.size:,} equations"):
            return LatentMatrix(self._layout, self.w, self._latent, self._inverses(), self._residual, wanted)

    def _for_patterns(self) -> LatentMatrix:
        """Return the matrix for the present forms. A sparse F needs no pairs within a level until errors are wanted."""
        forms = self._latent.forms
        key = b"|".join(form.pattern.tobytes() for form in forms)
        if key not in self._matrices:
            matrix = self._analysed([np.eye(form.width, dtype=bool) | form.pattern.all() for form in forms])
            needed = matrix.cholesky.cost(inverse=True)[1]
            if self._matrices and needed > available_bytes():
                raise ModelError(
                    f"With a negative correlation cs has no sparse form. Its equations need {size_text(needed)}, "
                    f"and {free_text()}. Use diag or fa."
                )
            self._matrices[key] = matrix
        return self._matrices[key]

    def update(self, covariances: Sequence[Matrix], precision: RecordBlocks) -> None:
        """Factor at the θ of the last `move`, from which the arguments follow."""
        self._for_errors, self._between_slots = None, {}
        self._residual = self._design.residual.completed_precision(self._residuals)
        self._matrix = self._factored(self._for_patterns())

    def _factored(self, matrix: LatentMatrix) -> LatentMatrix:
        try:
            matrix.factor(self._latent, self._inverses(), self._residual)
        except NotPositiveDefiniteError:
            raise NotPositiveDefiniteError(
                "The equations are singular to working precision at these variances. Check that the residual variance "
                "is not vanishingly small, that no correlation is all but 1, and that no covariate repeats another."
            ) from None
        return matrix

    def solve(self, rhs: Matrix, guess: Matrix | None = None, accuracy: float | None = None) -> Matrix:
        with stage("solve"):
            latent, matrix = self._latent, self._matrix
            solutions = np.empty(rhs.shape)
            for start in range(0, rhs.shape[1], _COLUMNS):
                part = slice(start, start + _COLUMNS)
                solutions[:, part] = latent.times(
                    matrix.cholesky.solve(latent.transposed_times(rhs[:, part], matrix.size))
                )
            return solutions

    @property
    def logdet(self) -> float:
        """log|C| + log|G|, less each term's slots times its log|K|, as the other direct solvers have it."""
        total = self._matrix.cholesky.logdet - self._residual.empty_logdet
        for index, (term, form) in enumerate(zip(self._design.terms, self._latent.forms, strict=True)):
            of_levels = self._ridged[index][1] if index in self._ridged else term.structure.logdet
            total += form.width * of_levels - term.width * term.structure.logdet
            if form.series:
                total += term.structure.size * form.series.logdet
        return total

    def traces(self, theta: Vector) -> Vector:
        """Return tr(QVᵢ) at the present θ, as the derivative of log|C| + log|G| + log|R|.

        It is 0, and meaningless, for a variance that is exactly 0.
        """
        design, matrix = self._design, self._matrix
        parameters = design.parameters
        traces = np.zeros(len(parameters))
        for index, (term, slopes) in enumerate(zip(design.terms, matrix.factor_slopes(), strict=True)):
            form, field = self._latent.forms[index], term.structure.autoregressive
            of_term = traces[parameters.slices[index]]
            of_term[:] = np.tensordot(form.slopes, slopes)
            if form.series:
                of_inverse = form.series.inverse_traces(matrix.slopes_within_levels(index))
                of_term[form.series_parameter] = (term.structure.size * form.series.logdet_slopes + of_inverse).item()
            if field and field.parameters:
                of_inverse = field.inverse_traces(matrix.slopes_between_levels(index))
                of_term[-len(field.parameters) :] = form.width * field.logdet_slopes + of_inverse
        by_element, of_correlations = design.residual.traces(self._residuals, matrix.residual_sandwich())
        traces[parameters.is_residual] = parameters.by_residual_parameter(by_element, theta)
        traces[parameters.is_residual & parameters.is_grid_correlation] = of_correlations
        return traces

    def explained(self, index: int) -> Matrix:
        """Return F'tF of a term: the effective number of its levels. It is whole only for a square F."""
        form = self._latent.forms[index]
        half = form.factor.T @ self._matrix.factor_slopes()[index] / 4
        return half + half.T

    def sandwich(self, rows: Sparse, pattern: Sparse) -> Vector:
        """Return rows·C⁻¹·rows' at the entries of `pattern`, where the rows of each entry share a record."""
        cholesky = self._matrix.cholesky
        to_effects = self._layout.level_by_level([form.factor for form in self._latent.forms])
        indptr, indices, values = parts(rows @ to_effects)
        lower, columns = cholesky.lower, cholesky.place[indices]
        return products.sandwich(
            indptr, columns, values, *parts(pattern)[:2], lower.indptr, lower.indices, cholesky.selected
        )

    def _with_errors(self) -> LatentMatrix:
        """Return the matrix whose selected inverse has each level's errors: all their pairs, if that is affordable."""
        if self._for_errors is None and all(wanted.all() for wanted in self._matrix.wanted):
            self._for_errors = self._matrix
        if self._for_errors is None:
            self._for_errors = self._factored(self._with_all_pairs() or self._with_variances())
        return self._for_errors

    def _with_all_pairs(self) -> LatentMatrix | None:
        terms = list(zip(self._layout.terms, self._latent.forms, strict=True))
        if sum(term.structure.size * form.width**2 for term, form in terms) > _MOST_PAIRS:
            return None
        matrix = self._analysed([np.ones((form.width, form.width), bool) for _, form in terms])
        seconds, needed = matrix.cholesky.cost(inverse=True)
        # Without the pairs, the errors of a mean over environments take a solve for each level.
        levels = sum(term.structure.size for term, form in terms if not form.pattern.all())
        otherwise = 2 * self.cost(inverse=True)[0] + 4 * levels * self.nonzeros / _SOLVE_FLOPS
        is_small = needed < min(max(2e8, 100 * self.nonzeros), available_bytes())
        return matrix if is_small and seconds < 1 + otherwise else None

    def _with_variances(self) -> LatentMatrix:
        """Return a matrix with the pairs that the variances of u need. It takes the place of the usual one."""
        wanted = [form.pattern.T @ form.pattern for form in self._latent.forms]
        if not all((pairs <= had).all() for pairs, had in zip(wanted, self._matrix.wanted, strict=True)):
            self._matrices.clear()
            self._matrix = self._analysed(wanted)
        return self._matrix

    def error_covariances(self, term: int) -> Matrix:
        """Return (levels, slots, slots). In a large model they are 0 between slots: see `errors_between_slots`."""
        return self._with_errors().error_covariances(term)

    def errors_between_slots(self, term: int, weights: Vector) -> Vector:
        """Return what each level's error variance of a weighted sum of its effects has beyond `error_covariances`."""
        matrix, levels = self._with_errors(), self._layout.terms[term].structure.size
        if matrix.wanted[term].all() or np.count_nonzero(weights) < 2:
            return np.zeros(levels)
        key = (term, weights.tobytes())
        if key not in self._between_slots:
            within_slots = matrix.error_covariances(term) @ weights @ weights
            self._between_slots[key] = self._by_solves(matrix, term, weights) - within_slots
        return self._between_slots[key]

    def _by_solves(self, matrix: LatentMatrix, term: int, weights: Vector) -> Vector:
        """Return each level's error variance of a weighted sum of its effects."""
        levels = self._layout.terms[term].structure.size
        rows, latent_weights = self._latent.slices[term], weights @ self._latent.forms[term].factor
        variances = np.empty(levels)
        for part in column_blocks(levels, matrix.size):
            chosen, lanes = np.arange(part.start, part.stop), np.arange(part.stop - part.start)
            functions = np.zeros((matrix.size, len(lanes)))
            functions[rows].reshape(levels, -1, len(lanes))[chosen, :, lanes] = latent_weights
            solved = matrix.cholesky.solve(functions)[rows].reshape(levels, -1, len(lanes))
            variances[part] = solved[chosen, :, lanes] @ latent_weights
        return variances
