"""Run both solvers once, which compiles the kernels that most tests need."""

import mme

if __name__ == "__main__":
    herd = mme.simulate(300, traits=2)
    for traits, solver in (("y1", "direct"), ("y1", "pcg"), ("y1 + y2", "pcg")):
        formula = f"{traits} ~ C(lact) + age + (1|hys) + (1|ped(id))"
        mme.fit(formula, herd.records, pedigree=herd.pedigree, solver=solver, max_iterations=2, quiet=True)
