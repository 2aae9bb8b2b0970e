"""A file of jobs, read and checked whole."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mme.errors import InputError, MMEError, suggestion
from mme.io.missing import missing_texts
from mme.model.formula.grammar import parse
from mme.options import MODEL_OPTIONS, OPTIONS, Options, input_files, run_options, texts
from mme.options.values import absolute_path

MAX_FILE_BYTES = 1 << 26
# The options of a run that each command takes.
_COMMANDS = {
    "blup": (*run_options("blup"), *run_options("blup_many")),
    "fit": run_options("fit"),
    "compare": run_options("compare"),
}
_REQUIRED_KEYS = ("name", "command", "records", "formula")
_KEYS = {*_REQUIRED_KEYS, *MODEL_OPTIONS, *(name for names in _COMMANDS.values() for name in names)} - {"out"}
_SWITCHES = {name for name, option in OPTIONS.items() if option.is_switch}


@dataclass(frozen=True)
class Job:
    """One run, with the defaults filled in and its paths made absolute."""

    name: str
    command: str
    formulas: tuple[str, ...]
    records: str
    model: dict[str, Any]  # the options that the model is built with
    run: dict[str, Any]  # the others
    after: tuple[str, ...] = ()  # the jobs whose results it reads

    @property
    def inputs(self) -> tuple[str, ...]:
        """The files that the job reads."""
        files = input_files({"records": self.records, **self.model, **self.run})
        # These are files if `_located` made paths of them, even where an earlier job has yet to write them.
        names_or_paths = [*texts(self.run.get("responses")), self.model.get("metafounders")]
        paths = [text for text in names_or_paths if isinstance(text, str) and os.path.isabs(text)]
        return tuple(dict.fromkeys([*files, *paths]))


def read_jobs(source: Any, out: Path) -> list[Job]:
    """Read a TOML file, or its content as a dict. Every fault in it is reported at once."""
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        folder = Path(source).expanduser().absolute().parent
        content = _toml(source)
    else:
        name = "the jobs"
        folder = Path.cwd()
        content = source
    defaults, entries = _sections(content, name)
    try:
        defaults = _spelled(defaults)
    except InputError as error:
        raise _refusal([f"{name}, [defaults]: {error}"]) from None

    jobs: dict[str, Job] = {}  # by name in lower case, since some file systems ignore case
    faults = []
    for place, entry in enumerate(entries, 1):
        try:
            job = _job(defaults, _spelled(entry), folder)
            key = job.name.casefold()
            if key in jobs:
                raise InputError("another job has this name. Give each its own.")
            jobs[key] = job  # so that the jobs that read its results are not faulted as well
            jobs[key] = replace(job, after=_producers(job, jobs, out))
        except MMEError as error:
            faults.append(f"{name}, job {place} ({entry.get('name', 'no name')}): {error}")
    if faults:
        raise _refusal(faults)
    return list(jobs.values())


def _refusal(faults: list[str]) -> InputError:
    return InputError("\n".join([*faults, "No job was started."]))


def _sections(content: Any, name: str) -> tuple[Mapping[str, Any], Sequence[Mapping[str, Any]]]:
    """Return the defaults and the jobs' entries, as they were written."""
    if isinstance(content, list | tuple):
        content = {"job": content}
    if not isinstance(content, Mapping):
        raise InputError("The jobs must be a path, a list of dicts, or a dict with the keys defaults and job.")
    for key in content:
        if key not in ("defaults", "job"):
            raise InputError(f"{name} has a section '{key}'. Only [defaults] and [[job]] can stand there.")
    defaults = content.get("defaults", {})
    entries = content.get("job", ())
    has_entries = isinstance(entries, list | tuple) and len(entries) > 0
    if not (has_entries and all(isinstance(section, Mapping) for section in (defaults, *entries))):
        raise InputError(
            f"{name} has no jobs. Begin each with [[job]], in double brackets, and any defaults with [defaults]."
        )
    return defaults, entries


def _toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise InputError(f"{path} is over {MAX_FILE_BYTES >> 20} MB, the limit for a file of jobs. Split it.")
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not TOML in UTF-8: {error}. Put quotes round text, and round keys such as "ped(id)".'
        ) from None


def _spelled(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Check an entry's keys, and return them as Python has them: no-inbreeding = true as inbreeding=False."""
    options: dict[str, Any] = {}
    spellings: dict[str, str] = {}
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
        is_negated = key != name
        options[name] = not value if is_negated else value
    return options


def are_paths(value: Any) -> bool:
    """Tell whether an option names one file or several."""
    values = value if isinstance(value, list | tuple) else [value]
    return bool(values) and all(isinstance(path, str | os.PathLike) for path in values)


def _job(defaults: dict[str, Any], entry: dict[str, Any], folder: Path) -> Job:
    """Check one job, whose relative paths start from `folder`."""
    with_defaults = defaults | entry
    for key in _REQUIRED_KEYS:
        if key not in with_defaults:
            raise InputError(f"it has no {key}. Give one here or under [defaults].")
    name = with_defaults["name"]
    command = with_defaults["command"]
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w.+= -]{0,99}", name)) or name.casefold() == "jobs.csv":
        raise InputError("its name is that of its folder. Use up to 100 letters, digits, '_', '-' or '.', in quotes.")
    if not isinstance(command, str) or command not in _COMMANDS:
        raise InputError(f"'{command}' is not a command for a job. Choose from: {', '.join(_COMMANDS)}.")
    # A default that is meant for another command is passed over.
    usable = {*_REQUIRED_KEYS, *MODEL_OPTIONS, *_COMMANDS[command]}
    settings = {key: value for key, value in defaults.items() if key in usable} | entry
    settings = {key: _located(key, value, folder) for key, value in settings.items()}
    model = {key: value for key, value in settings.items() if key in MODEL_OPTIONS}
    run = {key: value for key, value in settings.items() if key not in (*MODEL_OPTIONS, *_REQUIRED_KEYS)}
    variance_sources = Options.checked(run | {"out": name}, _COMMANDS[command]).given
    if command == "blup" and "scenarios" not in run and all(source is None for source in variance_sources):
        raise InputError("blup needs variances. Give var = { ... } or variances = FILE.")
    formula = with_defaults["formula"]
    formulas = tuple(formula) if isinstance(formula, list | tuple) else (formula,)
    _check_relatives(formulas, model)
    return Job(name, command, formulas, settings["records"], model, run)


def _check_relatives(formulas: tuple[str, ...], model: dict[str, Any]) -> None:
    parsed = [parse(formula) for formula in formulas]
    if "pedigree" not in model and any(formula.needs_pedigree for formula in parsed):
        raise InputError("its formula needs a pedigree. Give pedigree = FILE.")
    if "genotypes" not in model and any(formula.needs_genotypes for formula in parsed):
        raise InputError("its formula needs genotypes. Give genotypes = FILE.")


def _located(key: str, value: Any, folder: Path) -> Any:
    """Return an option with its paths made absolute, in a form that any worker can read."""

    def absolute(path: Any) -> str:
        return absolute_path(folder / os.path.expanduser(str(path)))

    def absolute_if_file(text: Any) -> str:
        """Anything else is the name of a column, a condition or a number."""
        return absolute(text) if os.path.isfile(absolute(text)) else str(text)

    files = OPTIONS[key].files if key in OPTIONS else None
    if key == "missing" and isinstance(value, Mapping):
        return list(missing_texts(value))
    if key == "responses":
        return [absolute_if_file(text) for text in texts(value)]
    if files == "named" and isinstance(value, Mapping):
        return {name: absolute(path) for name, path in value.items()}
    if files == "named":
        parts = [str(text).partition("=") for text in texts(value)]
        return {name: absolute(path) for name, _, path in parts}
    if not isinstance(value, str | os.PathLike):
        return [absolute(path) for path in value] if key in ("pedigree", "genotypes") else value
    if key == "records" or files in ("path", "genotypes") or (key == "metafounders" and value != "estimate"):
        return absolute(value)
    return absolute_if_file(value) if files == "maybe" else value


def _producers(job: Job, earlier: dict[str, Job], out: Path) -> tuple[str, ...]:
    """Return the jobs whose results are among this one's inputs. Any other input must exist."""
    producers = []
    for path in map(Path, job.inputs):
        inside = path.relative_to(out).parts if path.is_relative_to(out) else ()
        producer = earlier.get(inside[0].casefold()) if inside else None
        if producer and producer.name != job.name:
            producers.append(producer.name)
        elif not path.exists():
            raise InputError(
                f"{path} does not exist. Paths are relative to the file of jobs; another job's results need that "
                "job first."
            )
    return tuple(producers)
