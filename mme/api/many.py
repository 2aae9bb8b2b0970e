"""BLUP for many responses and many sets of variances.

Responses with one pattern of missing values share a design and its analysis. At each set of variances they share
the factorisation, or a block of conjugate gradients, and their prediction error variances.
"""

import hashlib
import re
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mme.api.evaluation import BuiltModel, claimed_out, finished, need_of, run_inputs
from mme.api.responses import Responses
from mme.arrays import Matrix, Vector
from mme.equations.layout import Layout
from mme.equations.selection import Solvers
from mme.inference.reparameterised import original
from mme.linalg.ginverse import column_blocks
from mme.model.sources.matrices import MatrixSource
from mme.model.sources.suspects import is_code_note, note_codes_as_values
from mme.options import Options
from mme.results.assembly import Assembly, Requests
from mme.results.collection import Collector, Fits
from mme.results.fit import Fit
from mme.runtime.journal import Journal, note, progress
from mme.variance.estimate import Estimate
from mme.variance.given_variances import completed
from mme.variance.scenarios import scenarios

_WORTH_A_FACTOR = 8  # responses
_REPORT_SECONDS = 2.0
_DROPPED = re.compile(r" dropped (from .* for missing values|where y is missing)")  # true of one response only


def evaluate_many(built: BuiltModel, responses: Responses | None, options: Options, journal: Journal) -> Fits:
    built = replace(built, inputs=(*built.inputs, *run_inputs(options)))
    with claimed_out(options, [f"runs.{options.format}"], built.inputs) as out:
        return _evaluate_many(built, responses, options, journal, out)


def _evaluate_many(
    built: BuiltModel, responses: Responses | None, options: Options, journal: Journal, out: Path | None
) -> Fits:
    parameters = built.layout.design.parameters
    sets = scenarios(parameters, options)
    collector = Collector(
        responses.names if responses else [None], list(sets), out, options, built.pandas, built.inputs
    )
    common = list(journal.notes)
    patterns, suspects = [[0]], dict[int, list[str]]()
    if responses:
        traits = built.layout.design.traits
        common = [message for message in common if not (_DROPPED.search(message) or is_code_note(message, traits))]
        patterns, suspects = _surveyed(responses)
    listener, shown = journal.listener, 0.0  # the first result shows its stages, the others only a count
    for chosen in patterns:
        journal.notes = list(common)
        own = _with_pattern(built, responses, chosen[0]) if responses else built
        of_pattern = journal.notes
        for scenario, theta in sets.items():
            journal.notes = list(of_pattern)
            # A residual class or a level's slope can go with its records.
            by_name, kept = dict(zip(parameters.names, theta, strict=True)), own.layout.design.parameters
            theta = completed(kept, np.array([by_name.get(name, np.nan) for name in kept.names]), None, "BLUP")
            for response, fit in _solved(own, responses, chosen, theta, options, journal, suspects):
                collector.add(response, scenario, fit)
                journal.listener = listener if time.monotonic() > shown + _REPORT_SECONDS else None
                progress(f"Result {collector.done:,} of {len(collector):,}")
                journal.listener, shown = None, time.monotonic() if journal.listener else shown
    return collector.fits()


def _surveyed(responses: Responses) -> tuple[list[list[int]], dict[int, list[str]]]:
    """Return the responses by their pattern of missing values, and each one's notes on values that look like codes."""
    groups: dict[bytes, list[int]] = {}
    suspects: dict[int, list[str]] = {}
    for chosen, values in responses.blocks(range(len(responses.names))):
        for response, own in zip(chosen, values, strict=True):
            groups.setdefault(hashlib.sha256(np.packbits(np.isnan(own))).digest(), []).append(response)
            with Journal(silent=True).open() as journal:
                for of_trait in own.T:
                    note_codes_as_values(responses.source, responses.names[response], of_trait, is_trait=True)
            suspects[response] = journal.notes
            for message in journal.notes:
                note(message)
    return list(groups.values()), suspects


def _traits(built: BuiltModel, name: str) -> tuple[str, ...]:
    traits = built.layout.design.traits
    return traits if len(traits) > 1 or isinstance(original(built.source), MatrixSource) else (name,)


def _with_pattern(built: BuiltModel, responses: Responses, first: int) -> BuiltModel:
    """Return the model of the records that a response has, which is the given one if they are the same."""
    design = built.source.with_responses(_traits(built, responses.names[first]), responses.read([first])[0]).design()
    before = built.layout.design
    same = np.array_equal(design.record, before.record) and np.array_equal(design.trait, before.trait)
    return built if same else replace(built, solvers=Solvers(Layout(design)))


def _solved(
    built: BuiltModel,
    responses: Responses | None,
    chosen: list[int],
    theta: Vector,
    options: Options,
    journal: Journal,
    suspects: dict[int, list[str]],
) -> Iterator[tuple[int, Fit]]:
    design, estimate, requests = (
        built.layout.design,
        Estimate("blup", theta),
        Requests.of(built.layout, built.source, options),
    )
    equations, reason = built.solvers.choose(replace(need_of(options, False), many=len(chosen) >= _WORTH_A_FACTOR))
    assembly = Assembly(equations, estimate, requests, options)
    if responses is None:
        summary, tables = assembly.of(equations)
        yield 0, finished(built, summary | {"solver_reason": reason}, tables, requests, journal, estimate)
        return
    first = _traits(built, responses.names[chosen[0]])[0]
    for block, values in responses.blocks(chosen):
        for part in column_blocks(len(block), 4 * max(built.layout.size, len(design.y))):
            observed: Matrix = values[part][:, design.record, design.trait].T
            for response, own, solved in zip(
                block[part], values[part], equations.with_responses(observed), strict=True
            ):
                traits = _traits(built, responses.names[response])
                summary, tables = _renamed(*assembly.of(solved), design.traits[0], traits[0])
                notes = [_of_trait(message, first, traits[0]) for message in journal.notes] + suspects[response]
                model = replace(built, source=built.source.with_responses(traits, own))
                yield (
                    response,
                    finished(
                        model,
                        summary | {"solver_reason": reason},
                        tables,
                        requests,
                        replace(journal, notes=notes),
                        estimate,
                    ),
                )


def _of_trait(message: str, old: str, new: str) -> str:
    head, found, tail = message.partition(f" dropped from {old} for missing values: ")
    return (
        f"{head} dropped from {new} for missing values: {tail.replace(f'{old} in ', f'{new} in ', 1)}"
        if found
        else message
    )


def _renamed(
    summary: dict[str, Any], tables: dict[str, pl.DataFrame], old: str, new: str
) -> tuple[dict[str, Any], dict[str, pl.DataFrame]]:
    """Give the results of a single trait that trait's name."""
    if old == new:
        return summary, tables
    summary = summary | {"traits": [new]}
    summary["terms"] = [
        term | {"slots": [new] if len(term["slots"]) == 1 else term["slots"]} for term in summary["terms"]
    ]
    for key in ("derived", "confounded"):
        summary[key] = [entry | {"trait": entry["trait"] and new} for entry in summary[key]]

    def renamed(table: pl.DataFrame) -> pl.DataFrame:
        return table.with_columns(
            pl.when(pl.col(name).is_not_null())
            .then(pl.lit(new, pl.Enum([new]) if kind == pl.Enum else kind))
            .alias(name)
            for name, kind in table.schema.items()
            if name in ("trait", "trait1", "trait2")
        )

    return summary, {name: renamed(table) for name, table in tables.items()}
