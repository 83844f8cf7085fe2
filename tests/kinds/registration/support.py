import bayesdemog as bd
from bayesdemog.entries import bind_entries


def bound(data, states):
    return bind_entries(bd.Rates(states), {"register": data.validate(states)})[0]["register"]


def likelihood_of(data, states):
    return bound(data, states)._likelihood
