"""The ``bayesdemog`` command."""

from bayesdemog.cli.commands import main

__all__ = ["main"]
