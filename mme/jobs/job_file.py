"""A file of jobs, read and checked whole."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mme.errors import InputError, MMEError, suggestion
from mme.io.missing import missing_texts
from mme.model.formula.grammar import parse
from mme.options import (
    BLUP_OPTIONS,
    COMPARE_OPTIONS,
    FIT_OPTIONS,
    MANY_OPTIONS,
    MODEL_OPTIONS,
    NAMED_PATH_OPTIONS,
    PATH_OPTIONS,
    ModelOptions,
    Options,
    input_files,
    texts,
)

MAX_FILE_BYTES = 1 << 26
_COMMANDS = {"blup": (*BLUP_OPTIONS, *MANY_OPTIONS), "fit": FIT_OPTIONS, "compare": COMPARE_OPTIONS}
_OWN_KEYS = ("name", "command", "records", "formula")
_KEYS = {*_OWN_KEYS, *MODEL_OPTIONS, *(name for names in _COMMANDS.values() for name in names)} - {"out"}
_SWITCHES = {
    name for own in (Options(), ModelOptions()) for name, value in vars(own).items() if isinstance(value, bool)
}


@dataclass(frozen=True)
class Job:
    name: str
    command: str
    formulas: tuple[str, ...]
    records: str
    model: dict[str, Any]  # the options that the model is built with
    run: dict[str, Any]  # the others
    after: tuple[str, ...] = ()  # the jobs whose results it reads

    @property
    def inputs(self) -> tuple[str, ...]:
        tables = [own for own in texts(self.run.get("responses")) if os.path.isabs(own)]
        return (*input_files({"records": self.records, **self.model, **self.run}), *tables)


def read_jobs(source: Any, out: Path) -> list[Job]:
    """Read a TOML file, or its content as a dict. Every fault in it is reported at once."""
    name, folder = "the jobs", Path.cwd()
    if isinstance(source, str | os.PathLike):
        name, folder, source = os.fspath(source), Path(source).expanduser().absolute().parent, _toml(source)
    content = {"job": source} if isinstance(source, list | tuple) else source
    if not isinstance(content, Mapping):
        raise InputError("The jobs must be a path, a list of dicts, or a dict with the keys defaults and job.")
    for key in set(content) - {"defaults", "job"}:
        raise InputError(f"{name} has a section '{key}'. Only [defaults] and [[job]] can stand there.")
    defaults, entries = content.get("defaults", {}), content.get("job")
    if not (
        isinstance(entries, list | tuple) and entries and all(isinstance(own, Mapping) for own in (defaults, *entries))
    ):
        raise InputError(
            f"{name} has no jobs. Begin each with [[job]], in double brackets, and any defaults with [defaults]."
        )
    jobs, faults = dict[str, Job](), []
    try:
        defaults = _spelled(dict(defaults))
    except InputError as error:
        defaults, faults = {}, [f"{name}, [defaults]: {error}"]
    for place, entry in enumerate([] if faults else entries, 1):
        try:
            job = _job(defaults, _spelled(entry), folder)
            if job.name.casefold() in jobs:
                raise InputError("another job has this name. Give each its own.")
            jobs[job.name.casefold()] = job  # so that the jobs that read its results are not faulted as well
            jobs[job.name.casefold()] = replace(job, after=_producers(job, jobs, out))
        except MMEError as error:
            faults.append(f"{name}, job {place} ({entry.get('name', 'no name')}): {error}")
    if faults:
        raise InputError("\n".join([*faults, "No job was started."]))
    return list(jobs.values())


def _toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise InputError(f"{path} is over {MAX_FILE_BYTES >> 20} MB, the limit for a file of jobs. Split it.")
        return tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not TOML in UTF-8: {error}. Put quotes round text, and round keys such as "ped(id)".'
        ) from None


def _spelled(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys as Python has them."""
    options, spellings = dict[str, Any](), dict[str, str]()
    for written, value in entry.items():
        if value is None:
            continue
        key = "formula" if written == "formulas" else str(written).replace("-", "_")
        name = key.removeprefix("no_")
        if name in _SWITCHES:
            if not isinstance(value, bool):
                raise InputError(f"{key} is {value!r}. Write true or false, without quotes.")
        elif key not in _KEYS:
            hint = "Each job writes to a folder of its name." if key == "out" else suggestion(key, sorted(_KEYS))
            raise InputError(f"there is no key '{key}'. {hint}")
        elif name == "records" and not isinstance(value, str | os.PathLike):
            raise InputError("records must be the path of a file, which any worker can read.")
        elif name in ("pedigree", "genotypes") and not are_paths(value):
            raise InputError(f"{key} must be the path of a file, or a list of such, which any worker can read.")
        if name in spellings:
            raise InputError(f"{spellings[name]} and {written} are one option, given twice. Keep one.")
        spellings[name] = written
        options[name] = value if key == name else not value
    return options


def are_paths(value: Any) -> bool:
    """Tell whether an option names one file or several."""
    values = value if isinstance(value, list | tuple) else [value]
    return bool(values) and all(isinstance(path, str | os.PathLike) for path in values)


def _job(defaults: dict[str, Any], entry: dict[str, Any], folder: Path) -> Job:
    for key in (key for key in _OWN_KEYS if key not in defaults | entry):
        raise InputError(f"it has no {key}. Give one here or under [defaults].")
    name, command, _, formulas = ((defaults | entry)[key] for key in _OWN_KEYS)
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w.+= -]{0,99}", name)) or name.casefold() == "jobs.csv":
        raise InputError("its name is that of its folder. Use up to 100 letters, digits, '_', '-' or '.', in quotes.")
    if not isinstance(command, str) or command not in _COMMANDS:
        raise InputError(f"'{command}' is not a command for a job. Choose from: {', '.join(_COMMANDS)}.")
    # A default that is meant for another command is passed over.
    usable = {*_OWN_KEYS, *MODEL_OPTIONS, *_COMMANDS[command]}
    given = {key: value for key, value in defaults.items() if key in usable} | entry
    given = {key: _located(key, value, folder) for key, value in given.items()}
    model = {key: value for key, value in given.items() if key in MODEL_OPTIONS}
    run = {key: value for key, value in given.items() if key not in (*MODEL_OPTIONS, *_OWN_KEYS)}
    variances = Options.checked(run | {"out": name}, _COMMANDS[command]).given
    if command == "blup" and "scenarios" not in run and all(own is None for own in variances):
        raise InputError("blup needs variances. Give var = { ... } or variances = FILE.")
    formulas = tuple(formulas) if isinstance(formulas, list | tuple) else (formulas,)
    groupings = [bar.grouping for formula in formulas for bar in parse(formula).random]
    for key in ("pedigree", "genotypes"):
        if key not in model and any(getattr(grouping, f"needs_{key}") for grouping in groupings):
            raise InputError(f"its formula needs {'a ' * (key == 'pedigree')}{key}. Give {key} = FILE.")
    return Job(name, command, formulas, given["records"], model, run)


def _located(key: str, value: Any, folder: Path) -> Any:
    def absolute(path: Any) -> str:
        return os.path.abspath(folder / os.path.expanduser(str(path)))

    if key in PATH_OPTIONS and isinstance(value, str | os.PathLike):
        return absolute(value)
    if key in ("pedigree", "genotypes"):
        return [absolute(path) for path in value]
    if key == "missing" and isinstance(value, Mapping):
        return list(missing_texts(value))
    if key in NAMED_PATH_OPTIONS:
        pairs = (
            value.items() if isinstance(value, Mapping) else (str(text).partition("=")[::2] for text in texts(value))
        )
        return {name: absolute(path) for name, path in pairs}
    if key == "responses":
        return [absolute(own) if os.path.isfile(absolute(own)) else str(own) for own in texts(value)]
    return value


def _producers(job: Job, earlier: dict[str, Job], out: Path) -> tuple[str, ...]:
    """Return the jobs whose results are among this one's inputs. Any other input must exist."""
    found = []
    for path in map(Path, job.inputs):
        inside = path.relative_to(out).parts if path.is_relative_to(out) else ()
        if inside and (producer := earlier.get(inside[0].casefold())) and producer.name != job.name:
            found.append(producer.name)
        elif not path.exists():
            raise InputError(
                f"{path} does not exist. Paths are relative to the file of jobs; another job's results need that "
                "job first."
            )
    return tuple(found)
