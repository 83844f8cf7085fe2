"""Stocks alone: the tables of Schoen and Jonsson (2003), and what the intervals cover.

Run from the repository: ``python -m benchmarks.stocks [PART ...]``.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.linalg import expm

import bayesdemog as bd
from tests.kinds.stocks.tables import (
    MARITAL,
    STANDARD,
    TWO,
    US,
    exact_probability,
    generator,
    linear_life_table,
    rate_table,
    stocks,
    with_standard,
)

PUBLISHED = pd.read_csv(US / "published.csv")
MOVE = ["origin", "destination"]
OPENING = np.array([500_000, 420_000, 80_000])


def estimates(standard: pd.Series) -> pd.DataFrame:
    offset = bd.Offset(PUBLISHED[["age", *MOVE]].assign(rate=standard))
    rates, data = bd.Rates(MARITAL, {"standard": offset}), linear_life_table()
    ours = {f"our {m}": bd.classical(rates, data, m).rates()["rate"] for m in ("rsa", "ipf")}
    return PUBLISHED.assign(**ours)


def mean_errors(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """The paper's mean proportional error, over ages 18 to 49."""
    table = table[table["age"] != "50-54"]
    errors = (table[columns].div(table["rate_1995"], axis=0) - 1).abs()
    return errors.groupby([table[side] for side in MOVE], sort=False).mean()


def grid(options: argparse.Namespace) -> None:
    """Table 2: the standard is the truth, times a factor for marriage and one for divorce."""
    published, parts = pd.read_csv(US / "published-errors.csv"), []
    factors = ["marriage_factor", "divorce_factor"]
    for (marriage, divorce), case in published.groupby(factors):
        factor = np.where(PUBLISHED["destination"] == "married", marriage, divorce)
        errors = mean_errors(estimates(PUBLISHED["rate_1995"] * factor), ["our rsa", "our ipf"])
        parts.append(case.join(errors, on=MOVE))
    table = pd.concat(parts)
    columns = ["our rsa", "rsa", "our ipf", "ipf"]
    wide = table.pivot(index=factors, columns="origin", values=columns).swaplevel(axis=1)
    print(wide[list(MARITAL.names)].round(3).to_string())
    for method in ("rsa", "ipf"):
        apart = (table[f"our {method}"] - table[method]).abs()
        print(f"{method}: within {apart.max():.3f} of the paper, {apart.mean():.3f} on average")


def table3(options: argparse.Namespace) -> None:
    """Table 3: the standard is 1988, and the truth 1995."""
    table, columns = estimates(PUBLISHED["rate_1988"]), ["our rsa", "rsa", "our ipf", "ipf"]
    print(table[["age", *MOVE, "rate_1995", *columns]].round(5).to_string(index=False))
    print("Mean proportional errors", mean_errors(table, columns).round(3), sep="\n")
    for method in ("rsa", "ipf"):
        apart = (table[f"our {method}"] / table[method] - 1).abs()
        print(f"{method}: {apart.median():.2%} from the paper (median), {apart.max():.1%} at most")


def fitted(rates: bd.Rates, data: bd.Stocks, options: argparse.Namespace) -> bd.Fit:
    fit = bd.Model(rates, {"stocks": data}).fit(seed=1, cores=options.cores, progress=False)
    print(f"{fit.settings['seconds']} s\n{fit.diagnose()}")
    return fit


def medians(options: argparse.Namespace) -> None:
    """With no deviation and ten million women, the posterior is centred on exponential RSA."""
    table = pd.read_csv(US / "stocks.csv")
    data = bd.Stocks(table.assign(count=100 * table["count"]))
    terms = {"standard": bd.Offset(US / "standard.csv"), "k": bd.Attraction(by="age", deviation=0)}
    rates = bd.Rates(MARITAL, terms)
    both = (
        fitted(rates, data, options)
        .rates()
        .merge(bd.classical(rates, data, "rsa-exponential").rates())
    )
    print(
        f"{len(both)} medians within {np.abs(both['median'] / both['rate'] - 1).max():.3%} of RSA"
    )


def together(options: argparse.Namespace) -> None:
    """Every rate is 40% above the standard, or 40% below it, for a million people."""
    rng, parts, truths = np.random.default_rng(40), [], []
    for factor in (0.6, 1.4):
        closing = rng.multinomial(OPENING, expm(generator(MARITAL, STANDARD * factor))).sum(axis=0)
        parts.append(stocks(MARITAL, [OPENING, closing], factor=factor))
        truths.append(rate_table(MARITAL, STANDARD * factor).assign(factor=str(factor)))
    data = bd.Stocks(pd.concat(parts, ignore_index=True))
    rates = with_standard(MARITAL, STANDARD, k=bd.Attraction(by="factor"))
    rsa = bd.classical(rates, data, "rsa-exponential").rates().rename(columns={"rate": "rsa"})
    table = fitted(rates, data, options).rates().merge(pd.concat(truths)).merge(rsa)
    columns = ["rsa", "lower", "median", "upper"]
    table[columns] = table[columns].div(table["rate"], axis=0)
    print(
        "As multiples of the truth",
        table[["factor", *MOVE, *columns, "variance_ratio"]].round(4),
        sep="\n",
    )


def shipped(options: argparse.Namespace) -> None:
    model = bd.read_recipe(US)
    table = fitted(model.rates, model.data["cohort"], options).rates().merge(PUBLISHED)
    missed = table[~table["rate_1995"].between(table["lower"], table["upper"])]
    print(f"{len(table) - len(missed)} of {len(table)} intervals cover the 1995 rate. Missed:")
    print(missed[["age", *MOVE, "rate_1988", "rate_1995", "lower", "upper"]].round(4).to_string())


def small(options: argparse.Namespace) -> None:
    """The likelihood against enumeration, and coverage on a grid, where the counts are small."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(300):
        rates, opening = (
            np.exp(rng.normal(-1.5, 1.2, 3)),
            rng.integers(1, rng.choice([3, 8, 25]), 3),
        )
        p = expm(generator(MARITAL, rates)).clip(0, 1)
        closing = rng.multinomial(opening, p).sum(axis=0)
        model = bd.Model(bd.Rates(MARITAL), {"s": bd.Stocks(stocks(MARITAL, [opening, closing]))})
        value = model.data["s"]._bound.pointwise(rates)[0, 0]
        errors.append(abs(value - np.log(exact_probability(opening, p, closing))))
    print(f"log-likelihood off by {np.median(errors):.3f} at the median, {max(errors):.3f} at most")

    # One rate is unknown, so its posterior can be summed. Truths come from the prior.
    logs = np.linspace(-7, 1, 121)
    for people, cv in ((5, 0.0), (50, 0.0), (5, 0.1), (50, 0.1)):
        inside = []
        for truth in rng.normal(-3, 1, options.samples):
            counts, p = [np.array([people, 0])], expm(generator(TWO, [np.exp(truth), 0.2]))
            for _ in range(3):
                counts.append(rng.multinomial(counts[-1], p).sum(axis=0))
            seen = np.round(counts * (1 + cv * rng.standard_normal((4, 2))))
            model = bd.Model(bd.Rates(TWO), {"s": bd.Stocks(stocks(TWO, seen), cv=cv)})
            pointwise = model.data["s"]._bound.pointwise
            density = [
                pointwise(np.array([np.exp(x), 0.2]))[0].sum() - (x + 3) ** 2 / 2 for x in logs
            ]
            weight = np.exp(density - np.max(density))
            below = np.interp(truth, logs, (weight.cumsum() - weight / 2) / weight.sum())
            inside.append(0.025 < below < 0.975)
        print(f"{people} people, cv {cv}: {np.mean(inside):.1%} of {len(inside)} intervals cover")


PARTS = {part.__name__: part for part in (grid, table3, medians, together, shipped, small)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--cores", type=int)
    given = parser.parse_args()
    for name in given.parts or PARTS:
        print(f"## {name}", flush=True)
        PARTS[name](given)
