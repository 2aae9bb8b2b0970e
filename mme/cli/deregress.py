"""`mme deregress`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mme.cli import flags

if TYPE_CHECKING:
    from mme.options import ModelOptions
    from mme.publishing.deregression import DeregressedTrait


@flags.takes("pedigree")
def deregress(
    proofs: Annotated[
        str,
        typer.Argument(
            metavar="PROOFS",
            help="A results folder, its proofs.csv or random.csv, or a table of id, estimate and reliability or edc.",
        ),
    ],
    pedigree: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="Columns id, sire and dam; several are merged. Repeats.")
    ] = None,
    var: Annotated[
        list[str] | None, typer.Option(metavar="TERM=VALUE", help="The genetic or the residual variance. Repeats.")
    ] = None,
    variances: Annotated[
        str | None, typer.Option(metavar="FILE", help="A variances.csv. Default: that of a results folder.")
    ] = None,
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="matrix (default) takes out all relatives; garrick, the parents.", show_default=False
        ),
    ] = "matrix",
    term: Annotated[
        str | None, typer.Option("--term", metavar="TERM", help="Whose proofs. Default: the only genetic term's.")
    ] = None,
    random_groups: Annotated[bool, typer.Option("--random-groups", help="Take the groups as random.")] = False,
    no_inbreeding: Annotated[bool, typer.Option("--no-inbreeding", help="As if no animal were inbred.")] = False,
    **options: Any,
) -> None:
    """Turn breeding values back into records with weights.

    \b
    mme deregress run1/proofs.csv --pedigree pedigree.csv \\
        --var "ped(id)=30" --var residual=70 --out deregressed
    """
    from mme.options import ModelOptions, Options, run_options, without_none
    from mme.publishing.deregression import deregress_traits

    run = {name: options.pop(name) for name in run_options("pedigree")}
    checked = Options.checked(run | {"var": var or None, "variances": variances})
    model = ModelOptions(
        pedigree=pedigree or None, random_groups=random_groups, inbreeding=not no_inbreeding, **without_none(options)
    )
    traits = deregress_traits(proofs, method, term, model, checked)

    title = "the matrix method" if method == "matrix" else "Garrick's method"
    print(f"{proofs}, deregressed by {title}\n\n{_overview(traits)}\n")
    if not checked.out:
        print("Add --out DIR to save the deregressed proofs.")
        return
    print(f"Results are in {checked.out}.", end=" ")
    if method == "matrix":
        print("This returns the proofs, less a constant:")
    else:
        print("Each still holds its progeny, so use them without their progeny's, as in:")
    for trait in traits:
        if len(trait.table):
            print(" ", _blup_command(trait, Path(checked.out) / f"{trait.file}.{checked.format}", model))


def _overview(traits: "list[DeregressedTrait]") -> str:
    from mme.results.text import aligned, number

    rows = []
    for trait in traits:
        # A base that is 0 but for rounding is shown as 0.
        base = 0.0 if abs(trait.base) < 1e-4 * trait.variances.genetic**0.5 else trait.base
        counts = (f"{trait.given:,}", f"{len(trait.table):,}")
        figures = (trait.table["weight"].median(), base, trait.misfit)
        rows.append((trait.name, *counts, *(number(figure, 3) for figure in figures)))
    return aligned(("Trait", "proofs", "deregressed", "median weight", "founders' mean", "rms miss of the rest"), rows)


def _blup_command(trait: "DeregressedTrait", file: Path, model: "ModelOptions") -> str:
    from mme.options import OPTIONS, texts

    words = ["mme", "blup", str(file), "proof ~ 1 + (1|ped(level))", "--weights", "weight"]
    words += ["--var", f"ped(level)={trait.variances.genetic:.10g}"]
    words += ["--var", f"residual={trait.variances.residual:.10g}"]
    for name in ("pedigree", "pedigree_columns", "groups", "group_years", "missing"):
        for value in texts(getattr(model, name)):
            words += [OPTIONS[name].flag, str(value)]
    if model.random_groups:
        words.append("--random-groups")
    if not model.inbreeding:
        words.append("--no-inbreeding")
    return shlex.join(words)
