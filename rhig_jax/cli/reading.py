"""The options that say how to read an archive."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rhig_jax.cli.console import note

if TYPE_CHECKING:
    from rhig_jax.files.archive import Archive

ArchivePath = Annotated[Path, typer.Argument(help="A file of forecasts and actuals.")]


@dataclasses.dataclass
class Reading:
    """How to read an archive."""

    def read(self, path: Path) -> "Archive":
        """Read it, and tell the user how."""
        from rhig_jax.files.archive import read_archive

        archive = read_archive(path)
        note("\n".join(archive.notes))
        return archive
