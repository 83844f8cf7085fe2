"""The models that come with the package."""

import shutil
from pathlib import Path

from bayesdemog._utils.files import staged
from bayesdemog.errors import InputError, choice

__all__ = ["folder"]


def folder() -> Path:
    """The folder of the shipped models, each in a folder of its own.

    Examples
    --------
    >>> (folder() / "denmark" / "model.toml").is_file()
    True
    """
    # A wheel holds the models inside the package, and a checkout beside it.
    inside = Path(__file__).parent / "_models"
    return inside if inside.is_dir() else Path(__file__).parents[1] / "models"


def names() -> list[str]:
    return sorted(recipe.parent.name for recipe in folder().glob("*/model.toml"))


def copy(name: str, target: Path) -> None:
    """Copy a model's files, and overwrite none that differs."""
    files = [
        path for path in (folder() / choice("example", name, names())).iterdir() if path.is_file()
    ]
    for file in files:
        there = target / file.name
        if there.exists() and (there.is_dir() or there.read_bytes() != file.read_bytes()):
            raise InputError(f"{there} already exists. Choose another folder.")
    with staged(target) as scratch:
        for file in files:
            shutil.copyfile(file, scratch / file.name)
