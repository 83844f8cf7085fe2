"""What the name of a flow or a state tells of it, in the languages that offices publish in."""

import re
from collections.abc import Iterable

ROLES = ("death", "migration", "other")  # those that a user can state

_DEATH = re.compile(
    r"dead|deaths?|died?|dies|deceased|mortalit\w+|killed|suicides?|död[a]?|døde?|dödsfall|dødsfall"
    r"|dáni[nr]|kuol(lut|leet|ema)|tod|tote?|gestorbene?|verstorbene?|sterbef[aä]lle?|overleden(en)?"
    r"|sterfte|d[eé]c[eè]s|décédée?s?|mort[aeio]?s?|muert[aeo]s?|fallecid[ao]s?|defunci[oó]n(es)?"
    r"|[oó]bitos?|decess[io]|zgony?|zemřel[íý]|halál|умершие|смерть|死亡|사망"
)
_MIGRATION = re.compile(
    r"\w*migr\w+|abroad|overseas|departures?|arrivals?|moved?|\w*wander\w+|\w*vandr\w+|\w*flytt\w*"
)
# Words for a person's condition, which no place is called.
_CONDITION = re.compile(
    r"alive|well|healthy|ill|sick|diseased?|(dis)?abled?|disability|(in)?dependent|frail|mild"
    r"|moderate|severe|dementia|demented|(un)?impaired|infected|susceptible|recovered|remission"
    r"|relapsed?|good|fair|poor|stage|state|grade|none|normal|positive|negative|yes|no|low|high"
    r"|single|(un|re)?married|widowed|divorced|separated|cohabiting|partnered|parity|childless"
    r"|(un)?employed|(in)?active|retired|working|student|school|(non)?smoker|owner|renter"
)


def _has(words: re.Pattern[str], name: str) -> bool:
    return any(map(words.fullmatch, re.findall(r"[^\W\d_]+", name.casefold())))


def role_by_name(name: str) -> str | None:
    """The role "death" or "migration", if a word of the name says so.

    >>> [role_by_name(name) for name in ("cancer_deaths", "Emigration", "deadline")]
    ['death', 'migration', None]
    """
    if _has(_DEATH, name):
        return "death"
    return "migration" if _has(_MIGRATION, name) else None


def seem_places(names: Iterable[str]) -> bool:
    """Whether fewer than half of some states are named for a condition, as "married" is.

    >>> seem_places(["High Peak", "Derby", "Bolsover"]), seem_places(["employed", "other"])
    (True, False)
    """
    conditions = [_has(_CONDITION, name) or _has(_DEATH, name) for name in names]
    return 2 * sum(conditions) < len(conditions)
