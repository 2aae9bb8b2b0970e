"""One run at a time in a folder. The system holds the lock, so a run that is killed leaves none in force."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mme.errors import InputError

LOCK = ".mme-lock"
_TRIES = 20  # another run may remove the lock file, or the empty folder, as this one opens it
_held: set[int] = set()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make a folder and keep other runs out of it. Folders made here go again if they stay empty."""
    new_folders = [path for path in (folder.absolute(), *folder.absolute().parents) if not path.exists()]
    try:
        descriptor = _acquire(folder)
        _held.add(descriptor)
        try:
            with suppress(OSError):  # on a full disk, the results will say so
                os.ftruncate(descriptor, 0)
                os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
            yield
        finally:
            with suppress(OSError):
                (folder / LOCK).unlink()
            _held.discard(descriptor)
            os.close(descriptor)
    finally:
        for path in new_folders:
            with suppress(OSError):
                path.rmdir()


def _acquire(folder: Path) -> int:
    """Return the descriptor of the folder's lock file, locked."""
    path = folder / LOCK
    cause = "it keeps being removed"
    for _ in range(_TRIES):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
        except OSError as error:
            cause = error.strerror or str(error)
            continue
        if not _try_lock(descriptor):
            holder = os.read(descriptor, 200).decode(errors="replace") or "just started"
            os.close(descriptor)
            raise InputError(f"Another run is writing to {folder} ({holder}). Wait for it, or choose another folder.")
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)
    raise InputError(f"{folder} cannot be written: {cause}. Choose another folder.")


def _try_lock(descriptor: int) -> bool:
    """Return False only if another process holds the lock."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:  # some network file systems have no locks, and must still take results
            return True
    return True


def _leave_locks_to_parent() -> None:
    """A forked worker shares its parent's locks, and would hold them after the parent is killed."""
    while _held:
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), _held.pop(), inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_locks_to_parent)
