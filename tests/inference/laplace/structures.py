"""Small models with each structure that the factorisation knows, and their dense curvature."""

import numpy as np
import pandas as pd

import bayesdemog as bd
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.laplace.latent import Latent
from bayesdemog.inference.pymc_model import build
from tests.support import crossed

DYING = bd.States(exits=["dead"])
AGES = ["50-59", "60-69", "70-79", "80+"]
CELLS = crossed(region=list("abcde"), sex=["f", "m"], age=AGES, time=range(2000, 2003))
T4 = {"dist": "StudentT", "nu": 4}


def register(cells, seed=0, years=3000.0):
    rng = np.random.default_rng(seed)
    lived = years * rng.lognormal(0, 1, len(cells))
    rates = 0.01 * rng.lognormal(0, 0.15, len(cells))
    for name in set(cells) & {"region", "age", "time"}:
        codes, levels = pd.factorize(cells[name])
        rates *= rng.lognormal(0, 0.4, len(levels))[codes]
    flows = cells.assign(count=rng.poisson(lived * rates))
    return bd.Registration(flows=flows, exposure=cells.assign(count=lived))


def deaths(**terms):
    return bd.Model(bd.Rates(DYING, terms), {"deaths": register(CELLS)})


def areas():
    return deaths(
        age=bd.Walk("age"),
        sex=bd.Fixed(by="sex"),
        region=bd.Pooled(by="region"),
        shape=bd.Smooth("age", by="region"),
        trend=bd.Walk("time", by=["sex", "region"]),
    )


def drifting_areas():
    """Variances that depend on two scales, and a spline that has fewer columns than ages."""
    terms = {
        "age": bd.Walk("age"),
        "nation": bd.Walk("time", drift=True, smooth="age", size=4),
        "local": bd.Walk("time", drift=True, smooth="age", size=4, by="region"),
    }
    cells = crossed(region=list("abc"), age=list("012345"), time=range(2000, 2004))
    return bd.Model(bd.Rates(DYING, terms), {"deaths": register(cells)})


def some_areas():
    """A term that lacks some of the key's levels, beside one of another family."""
    return deaths(
        level=bd.Fixed(by="age"),
        region=bd.Pooled(by="region"),
        trend=bd.Walk("time", by="region", where={"region": ["b", "d", "e"]}),
        shock=bd.Walk("time", prior={"dist": "StudentT", "nu": 4}),
    )


def long_tailed_areas():
    """The areas' mean step is unseen, and so is the split of each trend."""
    return deaths(
        level=bd.Fixed(by="age"),
        nation=bd.Walk("time", drift=True),
        trend=bd.Walk("time", by="region", drift=True, prior=T4),
    )


def mapped_areas():
    pairs = pd.DataFrame({"one": list("abd"), "other": list("bce")})
    rates = 0.01 * np.random.default_rng(0).lognormal(0, 0.3, (6, 4))
    schedules = crossed(place=range(6), age=AGES).assign(rate=rates.ravel())
    return deaths(
        map=bd.Spatial(["sex", "region"], pairs),
        shape=bd.SVD(schedules, rank=2, by="region", over="time"),
        surface=bd.Smooth(["age", "time"]),
    )


def lee_carter_areas():
    cells = crossed(region=list("abc"), age=AGES, time=range(2000, 2005))
    change = np.multiply.outer(np.outer([1, 2, 3], [1.6, 1.2, 0.8, 0.4]), np.linspace(0.2, -0.2, 5))
    flows = cells.assign(count=np.random.default_rng(0).poisson(1e5 * np.exp(change).ravel()))
    data = bd.Registration(flows=flows, exposure=cells.assign(count=1e7))
    return bd.Model(bd.Rates(DYING, {"term": bd.LeeCarter(by="region")}), {"deaths": data})


def with_a_national_source():
    """The survey's rates are means over the areas, which it therefore ties together."""
    terms = {"age": bd.Walk("age"), "shape": bd.Walk("age", by="region")}
    cells = crossed(region=list("abcde"), age=AGES)
    rates = 0.01 * np.random.default_rng(0).lognormal(0, 0.4, (5, 4))
    people = crossed(region=list("abcde")).assign(count=[5, 1, 2, 3, 4])
    means = people["count"].to_numpy() @ rates / 15
    data = {
        name: bd.Registration(
            flows=at.assign(count=(each * 1e4).round()), exposure=at.assign(count=1e4)
        )
        for name, at, each in (
            ("deaths", cells, rates.ravel()),
            ("survey", crossed(age=AGES), means),
        )
    }
    return bd.Model(bd.Rates(DYING, terms), data, composition={"survey": people})


def moves(**terms):
    states, rng = bd.States(list("abcde"), exits=["dead"]), np.random.default_rng(0)
    pairs, ages = pd.DataFrame(states.pairs, columns=["origin", "destination"]), crossed(age=AGES)
    flows = pairs.merge(ages, "cross")
    flows["count"] = rng.poisson(20 * rng.lognormal(0, 0.7, len(flows)))
    people = crossed(state=states.names, age=AGES).assign(count=900.0)
    return bd.Model(
        bd.Rates(states, terms), {"moves": bd.Registration(None, flows, exposure=people)}
    )


def pairs():
    on = list("abcde")
    return moves(
        leaving=bd.Pooled(per="origin", on=on),
        entering=bd.Pooled(per="destination", on=on),
        pair=bd.Pooled(per="move", on=on),
        age=bd.Walk("age", per="origin", on=on),
        old=bd.Fixed(x="age", per="move", on="dead"),
    )


def long_tailed_moves():
    """Each origin's mean step is unseen."""
    return moves(leaving=bd.Walk("age", per="origin"), own=bd.Walk("age", damping=0.8, prior=T4))


def a_scale_for_each_move():
    return moves(age=bd.Walk("age"))


def census():
    """Each region has a start of its own for each of its sexes, and one has no men."""
    states = bd.States(["a", "b"])
    table = crossed(region=list("xyz"), sex=["f", "m"], state=states.names, previous=states.names)
    means = np.where(table["state"] == table["previous"], 900, 90)
    table = table.assign(count=np.random.default_rng(0).poisson(means))[:-4]
    rates = bd.Rates(states, {"region": bd.Pooled(by="region"), "sex": bd.Fixed(by="sex")})
    return bd.Model(rates, {"census": bd.LastMove(table, window=5)})


def latent_of(model, backend="tape"):
    return Latent(model._bound, PosteriorDensity(*build(model._bound), get_backend(backend)))


def dense_covariance(latent, point):
    """Of all but the hyperparameters, from a difference of the gradient in each."""
    rest = np.setdiff1d(np.arange(len(point)), latent.hyperparameters)
    steps = 1e-4 * np.eye(len(point))[rest]
    logp = latent.logp
    hessian = np.array([logp(point - step)[1] - logp(point + step)[1] for step in steps]) / 2e-4
    covariance = np.zeros((len(point), len(point)))
    covariance[np.ix_(rest, rest)] = np.linalg.inv(hessian[:, rest])
    return covariance
