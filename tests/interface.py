"""The public interface as text. ``python -m tests.interface`` records it in ``interface.txt``."""

import ast
import dataclasses
import inspect
import textwrap
from pathlib import Path

import click

import bayesdemog as bd
from bayesdemog import cli, kind, recipe
from bayesdemog.rates.terms import TERMS, Term

RECORD = Path(__file__).with_suffix(".txt")
FIXTURES = Path(__file__).parent / "fixtures"
# Only the package makes these, so their constructors are no part of the interface.
RESULTS = {
    "Calibration",
    "Diagnosis",
    "Fit",
    "Forecast",
    "GroupFits",
    "LifeTable",
    "Quantity",
    "Replicates",
}
# The package's modules share more of these classes than its users may rely on.
ONLY = {
    "AccountStep": {"competence", "reset_tuning", "step"},
    "Grid": {"breaks", "cells", "labelled", "numeric", "unit"},
    "Table": {
        "counts",
        "doubts",
        "frame",
        "labels",
        "name",
        "notes",
        "numbers",
        "refuse",
        "summary",
    },
}
INTERNAL_HOOKS = {"draw", "draw_size", "forecast", "observations", "usual_draws"}


def call(function, skip=0):
    """A signature without its annotations, whose spelling depends on the versions installed."""
    given = list(inspect.signature(function).parameters.values())[skip:]
    return str(
        inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in given])
    )


def member_names(cls):
    """What the package's own classes define, and what their methods set on ``self``."""
    names = (
        {field.name for field in dataclasses.fields(cls)}
        if dataclasses.is_dataclass(cls)
        else set()
    )
    for base in cls.__mro__:
        if base.__module__.startswith("bayesdemog"):
            names |= {key for key, member in vars(base).items() if member is not None}
            names |= {
                node.attr
                for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base))))
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if getattr(node.value, "id", None) == "self"
            }
    names = {name for name in names if not name.startswith("_")}
    if issubclass(cls, kind.DataKind):
        names -= INTERNAL_HOOKS | set(() if cls is kind.DataKind else dir(kind.DataKind))
    if issubclass(cls, Term):
        names &= {"kind", "per", *inspect.signature(cls).parameters}
    return sorted(names & ONLY.get(cls.__name__, names))


def class_lines(name, cls):
    if issubclass(cls, Exception):
        yield f"class {name}: {cls.__base__.__name__}"
        return
    made = cls.__name__ not in {*RESULTS, "DataKind", "Grid", "Table"}
    yield f"class {name}{call(cls) if made else ''}"
    for key in member_names(cls):
        member = getattr(cls, key, None)
        if inspect.isroutine(member) and callable(member):
            unbound = inspect.isfunction(inspect.getattr_static(cls, key))
            yield f"{name}.{key}{call(member, skip=int(unbound))}"
        else:
            yield f"{name}.{key}"


def python_lines(prefix="bd", module=bd):
    for key in sorted(module.__all__):
        name, member = f"{prefix}.{key}", getattr(module, key)
        if inspect.ismodule(member):
            yield from python_lines(name, member)
        elif inspect.isclass(member):
            yield from class_lines(name, member)
        else:
            yield name + (call(member) if inspect.isfunction(member) else "")


def command_lines():
    for name, command in sorted(cli.main.commands.items()):
        yield f"bayesdemog {name}"
        for parameter in command.params:
            words = (
                [parameter.name.upper()]
                if isinstance(parameter, click.Argument)
                else list(parameter.opts)
            )
            words += ["(required)"] * parameter.required
            words += ["(several)"] * (parameter.multiple or parameter.nargs == -1)
            if getattr(parameter, "is_flag", False):
                words.append("(switch)")
            elif isinstance(parameter.default, str | int | float):
                words.append(f"(default {parameter.default})")
            yield f"bayesdemog {name} {' '.join(words)}"


def recipe_keys():
    """The keys of each sort of section."""
    makers = {"states": bd.States, "rates": bd.Rates, "tables": bd.read_table, "source": bd.Source}
    makers |= {f"term {name}": cls for name, cls in TERMS.items()}
    makers |= {f"data {name}": kind.find_kind(name) for name in kind._BUILT_IN}
    keys = {name: set(inspect.signature(maker).parameters) for name, maker in makers.items()}
    keys["rates"] -= {"states", "terms"}
    return keys | {"top": set(recipe.SECTIONS), "fit": set(recipe.FIT_KEYS)}


def kind_lines():
    """Each kind's classical methods and the columns of its results, from its saved fit."""
    for name in sorted(kind._BUILT_IN):
        fit = bd.load(min(FIXTURES.glob(f"format-[2-9]-{name}.nc")))
        (entry,) = fit.model.data.values()
        for place, (method, estimator) in enumerate(entry.estimators().items()):
            yield f"{name}: method {method}{call(estimator, skip=1)}{' (default)' * (place == 0)}"
        tables = {"rates()": fit.rates(), "effects()": fit.effects()}
        tables |= {f'table("{key}")': fit.table(key) for key in fit.tables}
        tables |= {"account()": fit.account()} if name == "account" else {}
        yield from (f"{name}: fit.{key}: {', '.join(columns)}" for key, columns in tables.items())


def describe():
    keys = sorted(recipe_keys().items())
    parts = {
        "Python": python_lines(),
        "Commands": command_lines(),
        "Recipe keys": (f"[{name}] {key}" for name, names in keys for key in sorted(names)),
        "Methods and results": kind_lines(),
    }
    return "\n".join("\n".join([f"# {title}", *lines, ""]) for title, lines in parts.items())


if __name__ == "__main__":
    RECORD.write_text(describe(), encoding="utf-8")
