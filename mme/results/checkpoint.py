"""The state of an iteration, written each round so that --resume can go on after a kill."""

import json
import zlib
from dataclasses import asdict
from pathlib import Path

import numpy as np

from mme.errors import InputError
from mme.io.authorship import written_by_mme
from mme.io.folders import staged
from mme.model.design import Design
from mme.mpi import collectives
from mme.mpi.matrices import local
from mme.relationship.genomic.single_step import diagonal_of
from mme.results.files import plain
from mme.runtime.journal import note
from mme.variance.iteration import State
from mme.variance.methods import Task

NAME, FORMAT_VERSION = "checkpoint.json", 1


class Checkpoint:
    def __init__(self, folder: Path, design: Design, task: Task) -> None:
        self._path = folder / NAME
        self.written = False
        arrays = [
            design.y,
            design.record,
            *(
                array
                for term in design.terms
                for array in (*local(term.z).level_columns(), diagonal_of(term.structure, False).round(9))
            ),
        ]
        self._run = plain(
            {
                "method": task.options.method,
                "seed": task.options.seed,
                "restrictions": [task.restrictions.matrix, task.restrictions.values],
                "terms": [*design.fixed_names["term"].unique(maintain_order=True), *design.parameters.names],
                "data": [
                    crc
                    for own in collectives.gathered([zlib.crc32(np.ascontiguousarray(a).data) for a in arrays])
                    for crc in own
                ],
            }
        )

    def write(self, state: State) -> None:
        self.written = True
        with staged(self._path.parent) as scratch:
            if collectives.index() == 0:
                (scratch / NAME).write_text(
                    json.dumps(plain({"format_version": FORMAT_VERSION, "run": self._run, **asdict(state)}))
                )

    def read(self) -> State | None:
        if not self._path.exists():
            note(f"{self._path.parent} holds no checkpoint, so the fit starts from the beginning.")
            return None
        try:
            saved = json.loads(self._path.read_text())
            differing = [key for key, value in self._run.items() if saved["run"][key] != value]
            state = State(np.array(saved["theta"], float), int(saved["iteration"]), saved["probes"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{self._path} is damaged. Run without --resume to start again.") from None
        if differing:
            raise InputError(
                f"{self._path} is of a run with other {' and '.join(differing)}. Run without --resume to start again."
            )
        return state

    def remove(self) -> None:
        if collectives.index() == 0 and written_by_mme(self._path):
            self._path.unlink()
