"""Tables of any shape, for `auto` to choose from."""

import numpy as np

import bayesdemog as bd
from tests.support import crossed

DYING = bd.States(exits=["dead"])
ABRIDGED = ["0", "1-4", *(f"{age}-{age + 4}" for age in range(5, 85, 5)), "85+"]
COUNTY = {
    "sex": ["female", "male"],
    "area": list("uvwxyz"),
    "age": ABRIDGED,
    "time": range(2000, 2006),
}


def register(states=DYING, seed=0, **levels):
    rng = np.random.default_rng(seed)
    people = crossed(state=states.names, **levels)
    flows = crossed(move=range(len(states.pairs)), **levels)
    ends = np.array(states.pairs)[flows.pop("move")]
    flows = flows.assign(origin=ends[:, 0], destination=ends[:, 1])
    return bd.Registration(
        flows=flows.assign(count=rng.integers(0, 50, len(flows))),
        exposure=people.assign(count=rng.integers(1000, 9000, len(people))),
    )


def automatic(states=DYING, terms=None, seed=0, **levels):
    rates = bd.Rates(states, terms, auto=True)
    return bd.Model(rates, {"register": register(states, seed, **levels)})


def written(model):
    return {name: repr(term) for name, term in model.terms.items()}
