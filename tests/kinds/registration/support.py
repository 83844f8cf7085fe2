import bayesdemog as bd
from bayesdemog.kind import bind_entries


def likelihood_of(data, states):
    entries, _ = bind_entries(bd.Rates(states), {"register": data.validate(states)})
    return entries["register"]._likelihood
