"""What people see: rounded numbers, and the HTML that a notebook shows."""

from collections.abc import Iterable
from html import escape
from numbers import Integral, Real

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import text

MOST_ROWS, MOST_RATES = 40, 12
_FIXED = {"ess": "{:,.0f}", "r_hat": "{:.3f}", "variance_ratio": "{:.2f}", "p": "{:.3f}"}
_FIGURES = ("mean", "sd", "median", "lower", "upper", "value", "rate", "se", "observed", *_FIXED)


def cell(column: str, value: object) -> str:
    """Four significant digits for a figure. A label is only rid of a long tail of decimals."""
    if not isinstance(value, Real) or (column not in _FIGURES and isinstance(value, Integral)):
        return text(value)
    figure = float(value)
    if np.isnan(figure):
        return ""
    if column not in _FIGURES:
        return f"{figure:.7g}"
    return _FIXED.get(column, "{:,.0f}" if abs(figure) >= 1000 else "{:.4g}").format(figure + 0)


def as_strings(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {name: [cell(str(name), x) for x in column] for name, column in frame.items()}
    )


def _text(value: object) -> str:
    """Jupyter would set what lies between two dollar signs as mathematics."""
    return escape(str(value)).replace("$", "<span>$</span>")


def heading(title: str) -> str:
    return f"<p><strong>{_text(title)}</strong></p>"


def items(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{_text(line)}</li>' for line in lines)}</ul>"


def table(frame: pd.DataFrame) -> str:
    head = "".join(f"<th>{_text(name)}</th>" for name in frame.columns)
    rows = ("".join(f"<td>{_text(x)}</td>" for x in row) for row in as_strings(frame).to_numpy())
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def outline(lines: Iterable[str]) -> str:
    """Lines that are not indented become headings, and the others lists."""
    sections: list[tuple[str, list[str]]] = []
    for line in lines:
        if line.startswith(" ") and sections:
            sections[-1][1].append(line.strip())
        else:
            sections.append((line, []))
    return "".join(
        heading(title) + (items(bullets) if bullets else "") for title, bullets in sections
    )


def box(*parts: str) -> str:
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def first_rates(rates: pd.DataFrame, total: int | None = None, call: str = "rates()") -> str:
    """The first rows of what ``call`` gives. ``rates`` may be only the start of its ``total``."""
    spare = ["mean", "sd", *["component"] * bool((rates["origin"] != "").all())]
    shown, total = rates[:MOST_RATES].drop(columns=spare, errors="ignore"), total or len(rates)
    more = f"<p>The first {len(shown)} of {total:,} rows of <code>{call}</code>.</p>"
    return table(shown) + more * (len(shown) < total)


def fit(title: str, diagnosis: str, rates: str) -> str:
    return box(heading(title), outline(diagnosis.splitlines()), rates)
