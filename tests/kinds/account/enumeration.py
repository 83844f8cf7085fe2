"""Every valid account of a tiny model, with its probability, from the definitions alone.

It takes only the cells' labels from the package. A cell is (series, sorted label pairs).
"""

import itertools
from collections import defaultdict

import numpy as np
from scipy import stats

DISPERSION, SPREAD = 0.4, 0.8
INNER = ("accession", "open_stayers", "open_entrants")


def cells_of(network):
    return {
        (name, tuple(sorted(labels.items()))): edge
        for name, series in network.series.items()
        if name not in INNER
        for edge, labels in zip(series.edges, series.frame().to_dict("records"), strict=True)
    }


def negative_binomial(k, mean, cv=DISPERSION):
    return stats.nbinom.logpmf(k, cv**-2, 1 / (1 + mean * cv**2))


def integer_normal(k, mean, sd):
    curve = stats.norm(mean, sd)
    return curve.logpdf(k) - np.log(curve.pdf(np.arange(-60, 61)).sum())


def data_model(y, n, model="exact", coverage=1.0, sd=0.0, cv=0.0, df=4, **_):
    """``y`` is a count, or the two ends of a censored one's range."""
    width = sd + cv * np.maximum(coverage * n, 1)
    with np.errstate(divide="ignore"):
        if isinstance(y, tuple) and model in ("normal", "student-t"):
            curve = stats.t(df if model == "student-t" else np.inf, coverage * n, width)
            return np.log((curve.sf(y[0] - 0.5) if y[0] else 1) - curve.sf(y[1] + 0.5))
        if isinstance(y, tuple):
            model, counts = model.replace("rounded", "exact"), range(y[0], min(y[1], 150) + 1)
            return np.logaddexp.reduce([data_model(k, n, model, coverage, cv=cv) for k in counts])
        if model == "poisson-binomial":
            found, wrong = stats.binom(n, coverage), n * (1 - coverage)
            return np.log(sum(found.pmf(j) * stats.poisson.pmf(y - j, wrong) for j in range(y + 1)))
        return {
            "exact": lambda: np.log(1.0 * (n == y)),
            "normal": lambda: stats.norm.logpdf(y, coverage * n, width),
            "student-t": lambda: stats.t.logpdf(y, df, coverage * n, width),
            "poisson": lambda: stats.poisson.logpmf(y, coverage * n),
            "negative-binomial": lambda: negative_binomial(y, coverage * n, cv),
            "binomial": lambda: stats.binom.logpmf(y, n, coverage),
            "rounded": lambda: np.log(np.maximum(3 - abs(n - y), 0) / 3),
        }[model]()


class Reference:
    """``case`` has the model's plain description. Methods raise KeyError for cells not yet set."""

    def __init__(self, case, network):
        self.case, self.h = case, case.options.get("length", 1)
        self.cells = [(name, dict(labels), (name, labels)) for name, labels in cells_of(network)]
        stock = [labels for name, labels, _ in self.cells if name == "population"]
        self.ages = list(dict.fromkeys(cell.get("age") for cell in stock))
        self.times = list(dict.fromkeys(cell["time"] for cell in stock))
        self.groups = list(dict.fromkeys((cell["state"], cell.get("sex")) for cell in stock))
        self.values = {}

    def select(self, series, **wanted):
        return [
            key
            for name, labels, key in self.cells
            if name == series and all(labels.get(k) == v for k, v in wanted.items())
        ]

    def total(self, series, **wanted):
        return sum(self.values[key] for key in self.select(series, **wanted))

    def gain(self, group, a, triangle, t):
        (state, sex), states = group, self.case.states
        here = {"sex": sex, "age": self.ages[a], "triangle": triangle, "time": self.times[t]}
        plus = (*states.arrivals, *states.net, "moves_in", "moves")
        return (
            sum(self.total(name, state=state, **here) for name in plus)
            - sum(self.total(name, state=state, **here) for name in (*states.exits, "moves_out"))
            + self.total("moves", destination=state, **here)
            - self.total("moves", origin=state, **here)
        )

    def ends(self, group, a, triangle, t):
        """The people who start and who end a triangle."""
        born = {"state": group[0], "sex": group[1], "time": self.times[t]}
        if triangle != "lower":
            start = self.stock(group, a, t)
        else:
            start = self.ends(group, a - 1, "upper", t)[1] if a else self.total("births", **born)
        extra = self.total("births", **born) if triangle is None else 0
        return start, start + extra + self.gain(group, a, triangle, t)

    def stock(self, group, a, t):
        if t == 0:
            labels = {
                "state": group[0],
                "sex": group[1],
                "age": self.ages[a],
                "time": self.times[0],
            }
            return self.total("population", **labels)
        if self.ages == [None]:
            return self.ends(group, a, None, t - 1)[1]
        stayers = self.ends(group, a, "upper", t - 1)[1] if a == len(self.ages) - 1 else 0
        return self.ends(group, a, "lower", t - 1)[1] + stayers

    def triangles(self):
        sides = [None] if self.ages == [None] else ["upper", "lower"]
        for t, side in itertools.product(range(len(self.times) - 1), sides):
            yield from ((g, a, side, t) for a in range(len(self.ages)) for g in self.groups)

    def exposure(self, group, a, triangle, t):
        start, end = self.ends(group, a, triangle, t)
        if triangle and self.case.options.get("exposure_rule") == "paper":
            return self.h * self.stock(group, a, t + (triangle == "lower")) / 2
        if triangle is None or (triangle == "upper" and a == len(self.ages) - 1):
            return self.h * (start + end) / 2
        return self.h * ((2 * start + end) if triangle == "upper" else (start + 2 * end)) / 6

    def halfway(self, group, a, triangle, t):
        start, end = self.ends(group, a, triangle, t)
        whole = triangle is None or (triangle == "upper" and a == len(self.ages) - 1)
        return (start + end) / (2 if whole else 4)

    def node(self, labels):
        group = labels.get("state", labels.get("origin")), labels.get("sex")
        age, time = self.ages.index(labels.get("age")), self.times.index(labels["time"])
        return group, age, labels.get("triangle"), time

    def system(self, name, labels, key):
        states, rate, k = self.case.states, self.case.rates[name], self.values[key]
        span = self.h / (2 if "triangle" in labels else 1)
        if name in states.net or (name == "moves" and states.format == "net"):
            weight = self.case.weights.get(labels["time"], 1)
            return integer_normal(k, rate * span, np.sqrt(SPREAD**2 / weight + 0.09))
        usually = name not in (*states.arrivals, "moves_in")
        if not (states.exposure or {}).get(name, usually):
            return negative_binomial(k, rate * span)
        node = self.node(labels)
        exposure = np.maximum(self.exposure(*node), self.h / 12)
        value = negative_binomial(k, rate * exposure)
        if not usually or self.case.options.get("exposure_rule") == "paper":
            return value
        _, a, triangle, _ = node
        whole = triangle is None or (triangle == "upper" and a == len(self.ages) - 1)
        lost = self.h * (1 / 2 if whole else 1 / 6 if triangle == "upper" else 1 / 3)
        return value + k * np.log1p(lost / exposure)

    def births(self, mother, keys):
        """One negative binomial for the mothers, shared evenly among their children's cells."""
        mother, given = dict(mother), self.case.states.mothers or {}
        exposure = sum(
            self.exposure(group, a, triangle, t)
            for group, a, triangle, t in self.triangles()
            if self.times[t] == mother["time"]
            and group == (mother["state"], given.get("sex", group[1]))
            and self.ages[a] == mother.get("age", given.get("age", self.ages[a]))
            and triangle == mother.get("triangle", triangle)
        )
        left, mean = sum(self.values[key] for key in keys), self.case.rates["births"] * len(keys)
        value = negative_binomial(left, mean * np.maximum(exposure, self.h / 12))
        for place, key in enumerate(keys[:-1]):
            value = value + stats.binom.logpmf(self.values[key], left, 1 / (len(keys) - place))
            left = left - self.values[key]
        return value

    def true_count(self, row, measures, mean=False, length=None, **_):
        def fits(column, value):
            return column not in row or value in row[column].split("|")

        when = float(row["time"])
        if measures != "population":
            times = [t for t in self.times if when <= float(t) < when + (length or self.h)]
            rest = {k: v for k, v in row.items() if k not in ("time", "count")}
            if measures == "moves" and self.case.states.format != "net" and "state" in rest:
                state = rest.pop("state")
                ways = ({**rest, side: state, "time": when} for side in ("destination", "origin"))
                into, out = (self.true_count(way, "moves") for way in ways)
                return into - out
            if measures == "moves" and self.case.states.format == "pool":
                measures = "moves_in" if "destination" in rest else "moves_out"
                rest = {
                    "state" if k in ("origin", "destination") else k: v for k, v in rest.items()
                }
            return sum(self.total(measures, time=time, **rest) for time in times)
        t, half = divmod((when - float(self.times[0])) / self.h, 1)
        chosen = [
            (group, a)
            for group in self.groups
            for a, age in enumerate(self.ages)
            if fits("state", group[0]) and fits("sex", group[1]) and fits("age", age)
        ]
        nodes = [node for node in self.triangles() if node[:2] in chosen and node[3] == t]
        if mean or half:
            return sum(
                self.halfway(*node) if half else self.exposure(*node) / self.h for node in nodes
            )
        return sum(self.stock(group, a, int(t)) for group, a in chosen)

    def factors(self):
        def require(holds):
            return lambda: np.where(holds(), 0.0, -np.inf)

        for subject in self.triangles():
            yield require(lambda node=subject: self.ends(*node)[1] >= 0)
            if self.case.empty(subject[0][0], self.ages[subject[1]]):
                yield require(lambda node=subject: sum(self.ends(*node)) == 0)
        mothers = defaultdict(list)
        for name, labels, key in self.cells:
            if name == "births" and not self.zero(name, labels):
                subject = {k: v for k, v in labels.items() if k != "sex"}
                subject["state"] = subject.pop("mother_state", subject["state"])
                mothers[tuple(subject.items())].append(key)
            elif name != "population" and not self.zero(name, labels):
                yield lambda cell=(name, labels, key): self.system(*cell)
            elif name == "population" and self.case.options.get("population_prior"):
                group, a, _, t = self.node(labels)
                yield lambda node=(group, a, t): negative_binomial(self.stock(*node), 3.0)
            if name == "moves_in" or (name == "moves" and "state" in labels):
                rest = {k: v for k, v in labels.items() if k != "state"}
                yield require(
                    lambda n=name, r=rest: self.total(n, **r) == self.total("moves_out", **r)
                )
            if name == "moves_in":
                yield require(
                    lambda cell=labels, r=rest: (
                        self.total("moves_in", **cell) + self.total("moves_out", **cell)
                        <= self.total("moves_out", **r)
                    )
                )
        for subject in mothers.items():
            yield lambda group=subject: self.births(*group)
        for rows, settings in self.case.sources:
            for row in rows:
                yield lambda r=row, s=settings: data_model(r["count"], self.true_count(r, **s), **s)

    def zero(self, name, labels):
        if name != "births" or "age" not in labels:
            age = self.ages[0] if name == "births" else labels.get("age")
            sides = [labels[side] for side in ("state", "origin", "destination") if side in labels]
            if any(self.case.empty(state, age) for state in sides):
                return True
        rules = self.case.options.get("zeros", [])
        return any({**labels, "measures": name}.items() >= rule.items() for rule in rules)

    def accounts(self):
        """The free cells, their values in each valid account, and its probability."""
        free = [c for c in self.cells if c[0] != "population" or c[1]["time"] == self.times[0]]
        free.sort(
            key=lambda c: (
                c[0] != "population",
                c[1]["time"],
                c[1].get("triangle") == "lower",
                c[1].get("age", ""),
            )
        )
        pending, weight = list(self.factors()), np.zeros(1)
        for name, labels, key in free:
            signed = name in self.case.states.net or (name == "moves" and "state" in labels)
            choices = (
                [0]
                if self.zero(name, labels)
                else np.arange(-5, 6)
                if signed
                else np.arange(self.case.most + 1)
            )
            self.values = {k: np.repeat(v, len(choices)) for k, v in self.values.items()}
            self.values[key], weight = (
                np.tile(choices, len(weight)),
                np.repeat(weight, len(choices)),
            )
            for factor in list(pending):
                try:
                    with np.errstate(invalid="ignore"):
                        weight = weight + factor()
                except KeyError:
                    continue
                pending.remove(factor)
                kept = weight > np.nanmax(weight) - 13
                self.values, weight = {k: v[kept] for k, v in self.values.items()}, weight[kept]
        assert not pending
        chance = np.exp(weight - weight.max())
        return list(self.values), np.stack(list(self.values.values()), 1), chance / chance.sum()
