"""Random models of two traits in numbered files, and their equations as BLUPF90's manual describes them.

The columns of the data are the two traits, a weight, two classes, the animal, its dam and a covariate.
"""

import numpy as np

import mme

ANIMALS, RECORDS = 24, 80
R0 = np.array([[4.0, 1], [1, 3]])

# The lines of EFFECTS, with N for the levels of the pedigree, and the (co)variances of the last one or two.
FIXED = ["4 4 5 cross", "5 0 3 cross", "4 4 4 cross", "8 8 1 cov", "0 8 4 cov 0 4"]
PAIR = [[2, 0.5], [0.5, 1]]
MATERNAL = [[2, 0.5, -0.3, 0], [0.5, 1, 0.1, 0], [-0.3, 0.1, 1, 0], [0, 0, 0, 0]]
MODELS = {
    "animal": ([*FIXED, "6 6 N cross"], PAIR),
    "maternal for one trait": ([*FIXED, "6 6 N cross", "7 0 N cross"], MATERNAL),
    "random regression": ([*FIXED, "6 6 N cross", "8 8 N cov 6 6"], np.kron(PAIR, PAIR)),
    "shared equations": (["4 4 0 cross", "5 5 4 cross", "8 8 0 cov 7 7", "6 6 N cross"], PAIR),
    "a trait through its correlation": ([*FIXED, "6 0 N cross"], PAIR),
}
KINDS = ["add_animal", "add_sire", "add_an_upg", "add_an_upginb", "user_file", "user_file_inv"]


class Case:
    """A model with this RANDOM_TYPE, written to a folder. A test may change `text` and `inverse` before it runs."""

    def __init__(self, folder, kind, effects, g0, options=""):
        rng = np.random.default_rng(len(effects))
        self.folder = folder
        self.levels = ANIMALS + 2 if "upg" in kind else ANIMALS
        self.effects = [line.replace("N", str(self.levels)) for line in effects]
        self.g0 = np.array(g0, float)
        self._write_pedigree(kind, rng)
        self._write_data(rng)
        group = range(len(effects) - len(g0) // 2 + 1, len(effects) + 1)
        lines = [
            "# a comment",
            "DATAFILE\n data",
            "NUMBER_OF_TRAITS\n2",
            f"NUMBER_OF_EFFECTS\n{len(effects)}",
            "OBSERVATION(S)\n1 2",
            "WEIGHT(S)\n3",
            "EFFECTS: POSITIONS_IN_DATAFILE",
            *self.effects,
            "RANDOM_RESIDUAL VALUES\n4d0 1\n1 3",
            "RANDOM_GROUP\n" + " ".join(map(str, group)),
            f" RANDOM_TYPE\n{kind}",
            "FILE\nped",
            "(CO)VARIANCES\n" + " ".join(map(str, self.g0.ravel())),
            options,
        ]
        self.text = "\n".join(lines)

    def _write_pedigree(self, kind, rng):
        """Draw a pedigree whose numbers are in no order, and build its A⁻¹ by Henderson's rules."""
        parents = np.maximum(np.arange(ANIMALS)[:, None] - rng.integers(0, 8, (ANIMALS, 2)), 0)
        parents[rng.random((ANIMALS, 2)) <= 0.2] = 0
        is_known = parents > 0
        numbers = np.append(0, rng.permutation(ANIMALS) + 1)
        groups = rng.integers(ANIMALS + 1, ANIMALS + 3, (ANIMALS, 2))
        parents = np.where(is_known, numbers[parents], groups if "upg" in kind else 0)
        shares = np.array([0.5, 0.25 if kind == "add_sire" else 0.5])
        if kind == "add_an_upginb":
            codes = rng.integers(1000, 2200, ANIMALS)
            precisions = codes / 1000
        else:
            codes = 3 - is_known.sum(axis=1)
            precisions = 1 / (1 - is_known @ shares**2)

        inverse = np.zeros((self.levels + 1, self.levels + 1))  # row 0 takes the unknown parents
        for animal, pair, precision in zip(numbers[1:], parents, precisions, strict=True):
            deviation = np.bincount([animal, *pair], [1, *-shares], self.levels + 1)
            inverse += precision * np.outer(deviation, deviation)
        self.inverse = inverse[1:, 1:]
        self.pedigree = np.column_stack([numbers[1:], parents, codes])

        if kind.startswith("user"):
            matrix = self.inverse if kind == "user_file" else np.linalg.inv(self.inverse)
            elements = [(i + 1, j + 1, matrix[i, j]) for i, j in np.argwhere(np.triu(matrix))]
            np.savetxt(self.folder / "ped", elements, "%d %d %.17g")
        else:
            np.savetxt(self.folder / "ped", self.pedigree[::-1], "%d")

    def _write_data(self, rng):
        """A fifth of the observations are missing. Every other line has words at its end, and a blank line after it."""
        y = rng.normal(9, 2, (RECORDS, 2)).round(2) * (rng.random((RECORDS, 2)) > 0.2)
        classes = [rng.integers(low, high + 1, RECORDS) for low, high in ((1, 4), (0, 3), (1, ANIMALS), (0, ANIMALS))]
        weights = rng.uniform(0.5, 2, RECORDS).round(1)
        self.data = np.column_stack([y, weights, *classes, rng.normal(size=RECORDS).round(2)])
        lines = [" ".join(f"{value:g}" for value in row) for row in self.data]
        lines[1::2] = [f"{line} a note\r\n" for line in lines[1::2]]
        (self.folder / "data").write_text("\n".join(lines) + "\n")

    def run(self, **options):
        """Keep mme's fit, and return its file of solutions."""
        (self.folder / "par").write_text(self.text)
        self.fit = mme.blupf90(self.folder / "par", out=self.folder / "out", **options)
        return np.loadtxt(self.folder / "out/solutions", skiprows=1)

    def _incidence(self, record):
        """Return a record's two rows of [X Z]. An effect of 0 levels shares the equations of the next."""
        starts = 2 * np.cumsum([0, *(int(line.split()[2]) for line in self.effects)])
        rows = np.zeros((2, starts[-1]))
        for start, line in zip(starts[:-1], self.effects, strict=True):
            first, second, _, kind, *nested_in = line.split()
            for trait, position in enumerate((int(first), int(second))):
                if not position:
                    continue
                if kind == "cross":
                    level, value = record[position - 1], 1
                else:
                    level = record[int(nested_in[trait]) - 1] if nested_in else 1
                    value = record[position - 1]
                if level:
                    rows[trait, start + 2 * (int(level) - 1) + trait] += value
        return rows

    def equations(self):
        """Return C and the right-hand side, in the order of effect, level and trait."""
        c = rhs = 0
        for record in self.data:
            y, weight = record[:2], record[2]
            seen = y != 0
            rows = self._incidence(record)[seen]
            weighted = weight * rows.T @ np.linalg.inv(R0[np.ix_(seen, seen)])
            c = c + weighted @ rows
            rhs = rhs + weighted @ y[seen]
        effects = len(self.g0) // 2
        size = 2 * effects * self.levels
        g0_inverse = np.linalg.pinv(self.g0).reshape(effects, 2, effects, 2)
        c[-size:, -size:] += np.einsum("ij,eafb->eiafjb", self.inverse, g0_inverse).reshape(size, size)
        return c, rhs

    def solution(self):
        """Return the solution that BLUPF90's iteration reaches: the shortest, once C is scaled by its diagonal."""
        c, rhs = self.equations()
        scale = 1 / np.sqrt(np.where(np.diag(c) > 0, np.diag(c), 1))
        return scale * (np.linalg.pinv(c * np.outer(scale, scale), 1e-11) @ (scale * rhs))
