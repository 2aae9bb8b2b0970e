"""`mme info`."""

import platform
from importlib.metadata import version

from mme import __version__


def info() -> None:
    """Show the version, the back end, BLAS and threads.

    \b
    mme info
    """
    from threadpoolctl import threadpool_info

    from mme.linalg import backends
    from mme.runtime.memory import available_bytes, size_text
    from mme.runtime.threads import thread_count

    name = backends.backend().name
    libraries = ", ".join(f"{package} {version(package)}" for package in ("numpy", "scipy", "numba", "polars"))
    rows = [
        ("mme", __version__),
        ("Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"),
        ("libraries", libraries),
        ("back end", f"{name}, through scikit-sparse {version('scikit-sparse')}" if name == "CHOLMOD" else name),
        *(
            ("BLAS", f"{blas['internal_api']} {blas['version']} {blas.get('architecture', '')}, {blas['filepath']}")
            for blas in threadpool_info()
            if blas["user_api"] == "blas"
        ),
        ("threads", thread_count()),
        ("free memory", size_text(available_bytes())),
    ]
    for label, value in rows:
        print(f"{label:<12}{value}")
    if backends.cholmod is None:
        print(f"\nCHOLMOD is faster on large models. {backends.FAST_PATH}")
