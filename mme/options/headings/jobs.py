"""Options on where the runs of a batch or a validation go."""

from dataclasses import dataclass

from mme.options.declaration import option


@dataclass(frozen=True, kw_only=True)
class JobOptions:
    """Jobs"""

    jobs: int | None = option(
        None, "Run up to N jobs at once, as cores and memory allow.", commands=["batch", "validate"], metavar="N"
    )
    scheduler: str | None = option(
        None, "Run the jobs on this Dask cluster.", commands=["batch", "validate"], metavar="ADDRESS"
    )
