"""The figures in docs/benchmarks.md: a table between each pair of comments, and the plots drawn from them.

The page is the only store. Each table ends with the machine that measured it. A run replaces the rows that it measures,
and keeps a table's other rows if the machine is the same. It leaves the other tables as they are.
"""

import os
import platform
import re
import shutil
import subprocess
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from mme.runtime.threads import thread_count

PATH = Path(__file__).parent.parent / "docs/benchmarks.md"
_BLOCK = re.compile(r"<!-- (\w+) -->\n(.*?)<!-- end -->", re.S)
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "mme", "font.size": 9, "axes.grid": True, "grid.color": "0.9"}


def rounded(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def lme4_version():
    if shutil.which("Rscript"):
        script = 'cat(as.character(packageVersion("lme4")))'
        return subprocess.run(["Rscript", "-e", script], capture_output=True, text=True).stdout
    return ""


def machine():
    def installed(package):
        try:
            return f"{package} {version(package)}"
        except PackageNotFoundError:
            return ""

    linux = platform.system() == "Linux"
    about = Path("/proc/cpuinfo").read_text() if linux else ""
    cpu = next(iter(re.findall(r"model name\s*: (.*)", about)), platform.machine())
    system = platform.freedesktop_os_release()["PRETTY_NAME"] if linux else platform.platform()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    packages = [*map(installed, ("numpy", "scipy", "numba", "polars", "scikit-sparse", "statsmodels"))]
    packages.append((lme4 := lme4_version()) and f"lme4 {lme4}")
    software = ", ".join(filter(None, [system, f"Python {platform.python_version()}", *packages]))
    return f"<sub>Measured on {thread_count()} cores of {cpu} with {memory:.0f} GiB: {software}.</sub>\n"


class Page:
    def __init__(self):
        self._machine, self.measured = machine(), []
        self._tables, self._changed = {}, set()
        for name, text in _BLOCK.findall(PATH.read_text()):
            if text.endswith(self._machine):
                lines = [line for line in text.splitlines() if line.startswith("|")]
                heading, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
                self._tables[name] = (heading, {row[0]: row for row in rows})

    def put(self, table, heading, cells):
        """Replace a row, but for its cells that are None."""
        rows = self._tables.setdefault(table, (list(heading), {}))[1]
        before = rows.get(cells[0], [""] * len(cells))
        rows[cells[0]] = [old if new is None else new for old, new in zip(before, cells, strict=True)]
        self._changed.add(table)
        self.measured.append([cell for cell in cells if cell])

    def save(self):
        def block(match):
            name = match[1]
            if name not in self._changed:
                return match[0]
            heading, rows = self._tables[name]
            lines = (f"| {' | '.join(row)} |\n" for row in (heading, ["---"] * len(heading), *rows.values()))
            return f"<!-- {name} -->\n\n{''.join(lines)}\n{self._machine}<!-- end -->"

        PATH.write_text(_BLOCK.sub(block, PATH.read_text()))
        with rc_context(_STYLE):
            for name in {"scaling", "traces"} & self._changed:
                figure = {"scaling": _scaling, "traces": _traces}[name](*self._tables[name])
                figure.savefig(
                    PATH.with_name(f"{name}.svg"), metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
                )
        self._changed.clear()


def _numbers(cell):
    return [float(number.replace(",", "")) for number in re.findall(r"\d[\d,]*\.?\d*(?:e-?\d+)?", cell)]


def _scaling(heading, rows):
    figure, sizes = Figure((10, 5.6), layout="constrained"), np.array([_numbers(cell)[0] for cell in heading[1:]])
    tasks, routines = (list(dict.fromkeys(name.split(", ")[i] for name in rows)) for i in (0, 1))
    axes = figure.subplots(2, len(tasks), sharex=True, sharey="row", squeeze=False)
    for name, row in rows.items():
        task, routine = name.split(", ")
        points = np.array([_numbers(cell) or [np.nan] * 2 for cell in row[1:]])
        for own, values in zip(axes[:, tasks.index(task)], points.T, strict=True):
            own.loglog(sizes, values, "o-", color=f"C{routines.index(routine)}", ms=3, label=routine)
    for column, task in zip(axes.T, tasks, strict=True):
        column[0].set_title(task), column[1].set_xlabel("animals")
    axes[0, 0].set_ylabel("seconds"), axes[1, 0].set_ylabel("peak GB")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(routines), frameon=False
    )
    return figure


def _traces(_, rows):
    figure = Figure((5, 3.2), layout="constrained")
    axes, points = (
        figure.subplots(),
        np.array([[_numbers(cell)[0] for cell in row] for name, row in rows.items() if name != "exact"]),
    )
    axes.loglog(points[:, 1], points[:, 2], "o-", label="measured")
    axes.loglog(points[:, 1], points[:, 3], "--", label="reported")
    for probes, seconds, error, _ in points:
        axes.annotate(f" {probes:.0f} probes", (seconds, error), fontsize=8)
    if "exact" in rows:
        axes.axvline(_numbers(rows["exact"][1])[0], color="0.4", label="exact traces")
    axes.set(xlabel="seconds", ylabel="error, in standard errors"), axes.legend(frameon=False)
    return figure
