"""A command's help, with its flags under headings."""

from typing import Any

from typer.core import TyperCommand


class HeadedCommand(TyperCommand):
    """Typer has headings only in its boxed help, which is slow to load and awkward to copy from."""

    def format_options(self, ctx: Any, formatter: Any) -> None:  # their classes depend on the version of Typer
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            row = parameter.get_help_record(ctx)
            if row is None:
                continue
            if parameter.param_type_name == "argument":
                heading = "Arguments"
            else:
                heading = getattr(parameter, "rich_help_panel", None) or "Options"
            sections.setdefault(heading, []).append(row)
        for heading, rows in sections.items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)
