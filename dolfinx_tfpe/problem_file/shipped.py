"""The problem files that come with the package."""

import filecmp
import shutil
import tomllib
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError, one_of
from ..files.folder import writing
from ..parallel import together

FOLDER = Path(__file__).parent.parent / "problems"


def shipped_titles() -> dict[str, str]:
    """A file's first line is a comment that says what it shows."""
    return {
        path.stem: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for path in sorted(FOLDER.glob("*.toml"))
        if "." not in path.stem
    }


class ShippedProblem:
    """A problem file, with the files of the same name, and those of a mesh that it borrows."""

    def __init__(self, name: str) -> None:
        stem = one_of(name.removesuffix(".toml"), "demo", shipped_titles())
        self.path = FOLDER / f"{stem}.toml"
        mesh = tomllib.loads(self.path.read_text(encoding="utf-8"))["mesh"].get("file")
        borrowed = [(FOLDER / mesh).with_suffix(kind) for kind in (".msh", ".geo")] if mesh else []
        self._files = sorted({*FOLDER.glob(f"{stem}.*"), *borrowed})

    @property
    def rivals(self) -> dict[str, Path]:
        """Other models of a fit's data, in the files NAME.MODEL.toml."""
        files = [file for file in self._files if file.suffix == ".toml" and file != self.path]
        return {file.stem.partition(".")[2]: file for file in files}

    @property
    def is_fit(self) -> bool:
        return "[fit.parameters]" in self.path.read_text(encoding="utf-8").splitlines()

    def check_room(self, folder: Path) -> None:
        with together(MPI.COMM_WORLD):
            for file in self._files:
                copy = folder / file.name
                if copy.exists() and not filecmp.cmp(file, copy, shallow=False):
                    raise InputError(f"{copy} has been edited. Pass --overwrite to replace it.")

    def copy_to(self, folder: Path) -> None:
        with writing(folder, MPI.COMM_WORLD):
            if MPI.COMM_WORLD.rank == 0 and folder.resolve() != FOLDER.resolve():
                for file in self._files:
                    shutil.copyfile(file, folder / file.name)
