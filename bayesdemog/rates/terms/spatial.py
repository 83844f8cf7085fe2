"""The term by which an area borrows from its neighbours."""

from bayesdemog.errors import InputError, listing
from bayesdemog.rates.families import PriorLike
from bayesdemog.rates.terms.base import ENDS, By, Learnt, On, Where
from bayesdemog.tables.read import TableLike, read_tables


class Spatial(Learnt):
    """An effect for each area, partly shared with its neighbours and partly its own.

    This is the BYM2 model of Riebler et al. (2016). It estimates the effects' total standard
    deviation, ``sd``, and the ``spatial_share`` of their variance.

    Parameters
    ----------
    by
        The classification of the areas, and any others, which have a separate copy for each level.
        If the areas are the states, give ``per`` in its place.
    neighbours
        A table with two columns, and a row for each pair of areas that touch, in either order or
        both. An area that is in no pair is an island.
    scale
        The scale of the prior on the total sd.
    per, on, where, source
        As for every term: see ``docs/guide/terms.md``.
    prior
        Another prior distribution for the total sd: see ``docs/guide/priors.md``.

    Examples
    --------
    >>> import pandas as pd
    >>> pairs = pd.DataFrame({"area": ["north", "south"], "neighbour": ["centre", "centre"]})
    >>> Spatial("region", pairs)
    Spatial(by=('region',), neighbours=the neighbours table: 2 rows)
    """

    kind = "spatial"
    _stays_normal = "the effects of a Spatial term are tied to each other, so they stay normal."

    def __init__(
        self,
        by: By = (),
        neighbours: TableLike | None = None,
        *,
        scale: float | None = None,
        per: str = "move",
        on: On = None,
        where: Where = None,
        source: str | None = None,
        prior: PriorLike = None,
    ) -> None:
        if neighbours is None:
            raise InputError("a Spatial term needs `neighbours`, a table of pairs of areas.")
        super().__init__(scale, by, per, on, where, source, prior)
        if not ({*self.by} - {"age", "time"} or self.per in ENDS):
            raise InputError(
                "by must name the column of the areas. If they are the states, give "
                'per = "origin" or "destination".'
            )
        self.neighbours = table = read_tables({"neighbours": neighbours})["neighbours"]
        if len(headers := table.frame.columns) != 2:
            raise InputError(
                f"{table.name}, header row: it must have two columns, an area and its neighbour, "
                f"but it has {listing(headers)}. Leave out any others with `ignore`."
            )
        self._pairs = table.labels(headers[0]), table.labels(headers[1], blank=True)
        table.refuse(self._pairs[0] == self._pairs[1], headers[1], "cannot be its own neighbour.")
