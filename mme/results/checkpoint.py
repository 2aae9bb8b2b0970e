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
from mme.results.files import plain
from mme.runtime.journal import note
from mme.variance.iteration import State
from mme.variance.methods import Task

NAME = "checkpoint.json"
FORMAT_VERSION = 1


class Checkpoint:
    """One run's checkpoint file. It holds what identifies the run, so that no other run resumes from it."""

    def __init__(self, folder: Path, design: Design, task: Task) -> None:
        self._path = folder / NAME
        self.written = False
        self._run = plain(
            {
                "method": task.options.method,
                "seed": task.options.seed,
                "restrictions": [task.restrictions.matrix, task.restrictions.values],
                "terms": [*design.fixed_names["term"].unique(maintain_order=True), *design.parameters.names],
                "data": _checksums(design),
            }
        )

    def write(self, state: State) -> None:
        self.written = True
        with staged(self._path.parent) as scratch:
            if collectives.index() == 0:
                checkpoint = {"format_version": FORMAT_VERSION, "run": self._run, **asdict(state)}
                (scratch / NAME).write_text(json.dumps(plain(checkpoint)))

    def read(self) -> State | None:
        """Return the state to go on from, or None if there is no checkpoint."""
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


def _checksums(design: Design) -> list[int]:
    """Return checksums of the observations, of each term's levels and of its relationships, on every MPI rank."""
    arrays = [design.y, design.record]
    for term in design.terms:
        arrays += local(term.z).level_columns()
        arrays.append(term.structure.rough_diagonal.round(9))
    of_this_rank = [zlib.crc32(np.ascontiguousarray(array).data) for array in arrays]
    return [checksum for of_rank in collectives.gathered(of_this_rank) for checksum in of_rank]
