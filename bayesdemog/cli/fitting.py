"""The ``fit`` command: its folder, its checkpoint, and fits by group."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import bayesdemog as bd
from bayesdemog._utils.files import locked, staged
from bayesdemog.cli.common import (
    BAD_INPUT,
    CORES,
    NOT_CONVERGED,
    OUT,
    PATH,
    POSITIVE,
    RECIPE,
    SCHEDULER,
    SEED,
    given,
    print_written,
    saved_fit,
)
from bayesdemog.errors import InputError
from bayesdemog.inference.cluster import connected

if TYPE_CHECKING:
    from bayesdemog.recipe import Recipe

CHECKPOINT = "checkpoint"


@click.command()
@RECIPE
@OUT
@click.option("--method", metavar="nuts|laplace", help="laplace is quick, and approximate.")
@click.option("--backend", metavar="tape|pytensor", help="What evaluates the model.")
@click.option("--seed", type=SEED, help="Makes the draws repeatable.")
@click.option("--draws", type=POSITIVE, help="The draws that each chain keeps.")
@click.option("--tune", type=POSITIVE, help="The draws that each chain spends on warm-up.")
@click.option("--thin", type=POSITIVE, help="The updates that go into each draw.")
@click.option("--chains", type=POSITIVE, help="The number of chains.")
@CORES
@click.option("--start", type=PATH, metavar="FIT", help="An earlier fit to start from and revise.")
@click.option("--resume", is_flag=True, help="Go on with an account's run that was stopped.")
@click.option("--quiet", is_flag=True, help="Show no progress.")
@click.option("--no-data", is_flag=True, help="Leave person-level records out of fit.nc.")
@click.option("--by", help="Fit each level of this column on its own. A rerun skips those done.")
@SCHEDULER
def fit(
    recipe: Path,
    out: Path,
    start: Path | None,
    resume: bool,
    quiet: bool,
    no_data: bool,
    by: str | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Fit the model in RECIPE.

    Writes fit.nc, rates.csv and report.html, with account.csv for an account and moves.csv for
    reports. With --start, revisions.csv sets each figure beside the earlier fit's.
    """
    from bayesdemog.cli import outputs
    from bayesdemog.io.redaction import outline, refuse_small_groups
    from bayesdemog.recipe import Recipe

    parts = Recipe(recipe)
    settings = parts.settings | given(options) | {"progress": not quiet}
    if by is not None:
        if no_data:
            raise InputError("--by knows a finished group by its data, so it takes no --no-data.")
        if start:
            raise InputError("--start takes one fit, and --by makes one for each group. Give one.")
        return _fit_groups(parts, by, out, scheduler, settings)
    model, earlier = parts.model(), saved_fit(start) if start else None
    personal = {name: entry for name, entry in model.data.items() if entry.personal}
    if no_data and personal:
        # What cannot be saved so is refused now, and not once the draws are made.
        outline(model._bound.design)
        for name, entry in personal.items():
            refuse_small_groups(name, entry)
    with (
        _reserved(out),
        connected(scheduler) as client,
        _checkpointed(out / CHECKPOINT, model, settings, resume) as settings,
    ):
        if not quiet:
            click.echo(f"Fitting {parts.path}", err=True)
        with parts.blamed():
            result = model.fit(client=client, start=earlier, **settings)
        written = outputs.write_fit(result, out, data=not no_data, start=earlier)
    print_written(f"{result}, {result.settings['seconds']:.0f} s\n{result.diagnose()}", written)
    if not result.diagnose().converged:
        click.get_current_context().exit(NOT_CONVERGED)


@contextmanager
def _reserved(out: Path) -> Iterator[None]:
    """Keep other runs out, and find out before the sampling whether anything can be written."""
    with locked(out):
        with staged(out) as scratch:
            (scratch / "probe").write_bytes(b"0")
            (scratch / "probe").unlink()
        yield


@contextmanager
def _checkpointed(
    folder: Path, model: "bd.Model", settings: dict[str, Any], resume: bool
) -> Iterator[dict[str, Any]]:
    """Yield the settings, with their checkpoint. None is deleted until a run has ended well."""
    from bayesdemog.inference import checkpoint
    from bayesdemog.inference.settings import RUN_KEYS
    from bayesdemog.io import fingerprints

    used, aside = folder, None
    if resume and checkpoint.runs(folder):
        asked = {key: settings[key] for key in RUN_KEYS if key in settings}
        asked[checkpoint.MODEL] = fingerprints.fingerprint(model._bound)
        used, header = checkpoint.to_resume(folder, asked)
        settings = {key: header[key] for key in RUN_KEYS if key in header} | settings
        if used != folder:
            click.echo(f"Going on with the run that was set aside in {used}.", err=True)
    elif resume:
        click.echo(
            f"There is no checkpoint in {folder.parent}, so the run starts afresh.", err=True
        )
    elif folder in checkpoint.runs(folder):
        aside = checkpoint.set_aside(folder)
        click.echo(
            f"The checkpoint of an earlier run is set aside in {aside} until this run ends. To go "
            "on with that run, stop this one, and give the earlier command with --resume.",
            err=True,
        )
    try:
        yield settings | {"checkpoint": used}
    except BaseException as error:
        if not checkpoint.segments_saved(used):
            if aside:
                checkpoint.clear(folder)
                aside.rename(folder)
                error.add_note(f"The earlier checkpoint is back in {folder}.")
        elif not isinstance(error, InputError):
            error.add_note("To go on, run the same command with --resume.")
        raise
    for place in checkpoint.runs(folder):
        checkpoint.clear(place)


def _fit_groups(
    parts: "Recipe", by: str, out: Path, address: str | None, settings: dict[str, Any]
) -> None:
    from bayesdemog.cli import outputs

    with _reserved(out):
        with connected(address) as client, parts.blamed():
            groups = bd.fit_by(
                parts.rates, parts.data, by, out=out, client=client, **parts.views, **settings
            )
        written = outputs.write_groups(groups, by, out)
    print_written(str(groups), written)
    if groups.failed or not all(
        group_fit.diagnose().converged for group_fit in groups.fits.values()
    ):
        click.get_current_context().exit(NOT_CONVERGED if groups.fits else BAD_INPUT)
