"""The studies that come with desim, and copies of them to start from."""

import tomllib
from pathlib import Path

from desim.errors import InputError, unknown_name
from desim.files import write_atomically

# Found by path and not by importing `models`, which a user's models.py may hide.
_FOLDER = Path(__file__).parents[2] / "models" / "studies"


def bundled_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def titles() -> dict[str, str]:
    return {
        name: tomllib.loads(path.read_text("utf-8"))["title"]
        for name, path in bundled_studies().items()
    }


def copy_study(name: str, target: Path) -> list[Path]:
    """Copy a bundled study to `target`, with the files that it names beside it."""
    studies = bundled_studies()
    if name not in studies:
        raise unknown_name("bundled study", name, studies)
    text = studies[name].read_text("utf-8")
    needed = [path for path in sorted(_FOLDER.glob("*.*")) if f'"{path.name}' in text]
    copies = {target: studies[name]} | {target.parent / path.name: path for path in needed}
    for copy, source in copies.items():
        if copy.exists() and (copy == target or copy.read_bytes() != source.read_bytes()):
            raise InputError(f"{copy} already exists. Name another file or folder.")
    target.parent.mkdir(parents=True, exist_ok=True)
    for copy, source in copies.items():
        write_atomically(copy, source.read_bytes())
    return list(copies)
