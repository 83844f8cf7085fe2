"""The ``init`` command, which drafts a recipe from tables."""

import shlex
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bayesdemog.cli.common import PATH, print_text
from bayesdemog.errors import InputError, listing

if TYPE_CHECKING:
    from bayesdemog.drafting.document import Document

KINDS = ("registration", "account", "histories", "durations", "last-move", "stocks", "reports")


@click.command()
@click.argument("files", metavar="FILE...", type=PATH, nargs=-1, required=True)
@click.option("--out", type=PATH, default="model.toml", show_default=True, help="The new recipe.")
@click.option("--kind", type=click.Choice(KINDS), help="The kind of data. By default, a guess.")
def init(files: tuple[Path, ...], out: Path, kind: str | None) -> None:
    """Draft a recipe from the tables in each FILE, with a comment at each guess."""
    from bayesdemog.drafting.draft import draft
    from bayesdemog.recipe import Recipe

    out = out / "model.toml" if out.is_dir() else out
    taken = InputError(f"{out} exists already. Remove it, or choose another name with --out.")
    if out.exists():
        raise taken
    document = draft(files, out, kind)
    try:
        content = document.text().encode()
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("xb") as file:
            file.write(content)
    except UnicodeEncodeError:
        raise InputError("The name of a file or its folder is not valid text. Rename it.") from None
    except (FileExistsError, NotADirectoryError):
        if out.is_symlink() or out.exists():
            raise taken from None
        raise InputError(f"{out.parent} is not a folder, so the recipe cannot go there.") from None
    print_text("\n".join(_summary(document, out)))
    recipe, results = (shlex.quote(str(path)) for path in (out, out.parent / "results"))
    try:
        Recipe(out).model()
    except InputError as error:
        raise InputError(
            f"{error}\nThe draft was written, but does not pass its check yet. Edit {out} as the "
            f"message says (a key for reading a file goes in its [tables] section), and then run: "
            f"bayesdemog check {recipe}"
        ) from None
    print_text(
        f"\nThe draft passes its check. Read its comments, and then run:\n"
        f"  bayesdemog check {recipe}\n  bayesdemog fit {recipe} --out {results}"
    )


def _summary(document: "Document", out: Path) -> Iterator[str]:
    """The first sentence of each guess, and then the whole of those that the user must check."""
    from bayesdemog.drafting.document import MARK, WIDTH, printable
    from bayesdemog.drafting.draft import kinds_of_data

    def wrapped(sentences: str) -> str:
        return textwrap.fill(
            printable(sentences),
            WIDTH,
            initial_indent="  ",
            subsequent_indent="    ",
            break_on_hyphens=False,
            break_long_words=False,
        )

    yield f"Wrote {out}, for data of the kind {' and '.join(kinds_of_data(document))}."
    for keys, section in document.sections.items():
        if keys[0] == "tables":
            guesses = sorted(section.guesses, key=lambda guess: guess.above != ("file",))
            told = [guess.reason.partition(". ")[0].rstrip(".") for guess in guesses]
            settled = (k for k, guess in zip(told, guesses, strict=True) if not guess.unsettled)
            yield wrapped(f"{section.values['file',]}: {'. '.join(settled)}.")
        elif keys == ("states",):
            for key in ("names", "exits", "arrivals", "net"):
                if labels := section.values.get((key,)):
                    yield wrapped(f"{'states' if key == 'names' else key}: {listing(labels)}")
    unsettled = [
        wrapped(f"{MARK} [{'.'.join(keys)}] {guess.reason}")
        for keys, section in document.sections.items()
        for guess in section.guesses
        if guess.unsettled
    ]
    if unsettled:
        yield "\nThe files cannot settle these guesses. A wrong one gives wrong figures silently:"
        yield from unsettled
