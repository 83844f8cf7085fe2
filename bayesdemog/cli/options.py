"""The arguments and options that several commands share."""

import tomllib
from pathlib import Path
from typing import Any

import click

from bayesdemog.errors import InputError

PATH, POSITIVE, SEED = click.Path(path_type=Path), click.IntRange(min=1), click.IntRange(min=0)
RECIPE = click.argument("recipe", type=PATH)
OUT = click.option("--out", type=PATH, required=True, help="The folder for the results.")
CORES = click.option("--cores", type=POSITIVE, help="How many chains run at once.")
SCHEDULER = click.option("--scheduler", metavar="ADDRESS", help="Spread the work over Dask.")


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that the user set. The others keep the defaults of the recipe or the library."""
    return {key: value for key, value in options.items() if value is not None}


def key_and_value(option: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value is read as in a recipe, or else as a word."""
    key, _, value = option.partition("=")
    if key.strip() in ("rates", "data", "method"):
        raise InputError(f'"{key}" is not a setting of a method.')
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()
