"""The ``bayesdemog`` command.

``fitting`` has ``fit``, ``recipes`` the other commands on a recipe, and ``saved_fits`` those on a
fit. They share ``common``. Each imports what it needs only as it runs, so ``--help`` does not even
load NumPy.
"""

import click

from bayesdemog import __version__
from bayesdemog.cli.common import Commands
from bayesdemog.cli.fitting import fit
from bayesdemog.cli.init import init
from bayesdemog.cli.recipes import check, classical, example, simulate
from bayesdemog.cli.saved_fits import compare, export, forecast, report


@click.group(
    cls=Commands,
    commands=[check, classical, compare, example, export, fit, forecast, init, report, simulate],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="bayesdemog")
def main() -> None:
    """Estimate the rates at which people move between states.

    The exit status is 0 on success, 1 if the run was stopped, 2 for bad input or a full disk,
    and 3 if results were written but the chains did not converge, or some group or a calibration
    failed.
    """
