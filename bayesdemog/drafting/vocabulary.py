"""What a header, a title or a file's name says that a column or a table holds."""

import re

from bayesdemog._utils.roles import role_by_name
from bayesdemog.tables.words import fold

# Each pattern matches a whole header, in the form that `spaced` gives.
COLUMNS = {
    "person": r"(person|subject|patient|respondent|individual|participant)( ?(id|no|number))?"
    r"|id|pidp?|ptnum",
    "time": r"((calendar|census|reference|survey|visit|interview) )?(years?|date)|yr|period|months"
    r"|days|time period|year of (death|occurrence|registration)|år|jahr|año|ano|année|anno|vuosi",
    "age": r"age ?(groups?|grp|class|band|(in )?years|at (visit|interview|death))?"
    r"( (of )?mothers?)?|mother( ?s)? age|ålder|alder|alter|edad|idade|âge|età|leeftijd|ikä",
    "sex": r"sex|gender|sexo|sexe|kön|køn|kjønn|geschlecht|sukupuoli",
    "origin": r"orig(in)?( \w+)?|from( \w+)?|.+ from|sending( country)?|\w+ of origin",
    "destination": r"dest(ination)?( \w+)?|(to|new)( \w+)?|.+ to|receiving( country)?"
    r"|\w+ of destination",
    "previous": r"prev(ious)?( .+)?|last residence|.+ ago",
    "state": r"((marital|health|employment|disease|current) )?(status|state)|health|stage"
    r"|current (region|residence)|residence",
    "duration": r"duration of (residence|stay)|years (since (the )?move|of residence)",
    "count": r"n|value|obs value|number|counts?|freq(uency)?|total|antal|anzahl",
}
# Each matches some words of a name. Of two that start at one word, the first listed wins.
PARTS = {
    "net migration": r"net ?migra\w+",
    "immigration": r"immi(gra\w+)?|arrivals?|inflows?|received|in migra\w+|in[nv]+andr\w+",
    "emigration": r"emig(ra\w+)?|departures?|outflows?|sent|out migra\w+|u[dt]vandr\w+",
    "deaths": r"dths?|dx",
    "births": r"(live ?)?births?|bths?|födda|fødte|geburten|naissances|nacimientos|nascimentos",
    "person-years": r"exposures?|person ?years|pyrs?|py|years$|(mean|average)( annual)? pop\w*",
    "population": r"pop(ulations?)?|popn|pjan|erp|folkmängd|befolkning|bevölkerung|población",
}
# These mean a population only where nothing else tells, as they do not in "census deaths".
PEOPLE = r"people|persons|residents|inhabitants|stocks?|census|register"
MOVES = r"moves?|movers|movements?|flows?|migra(tions?|nts)|transitions?"


def spaced(name: str) -> str:
    """The words of a name, in lower case.

    >>> spaced("Pop.Sending"), spaced("rc13_dths9716")
    ('pop sending', 'rc dths')
    """
    return " ".join(re.findall(r"[^\W\d_]+", fold(name)))


def says(name: str, pattern: str) -> bool:
    """Whether some run of a name's words matches a pattern."""
    return bool(re.search(rf"\b(?:{pattern})\b", spaced(name)))


def names_column(header: str, column: str) -> bool:
    return bool(re.fullmatch(COLUMNS[column], spaced(header)))


def part_named(name: str) -> str | None:
    """What the first telling word of a name says that a table counts.

    >>> part_named("Population by year of birth"), part_named("décès-2020"), part_named("table 4")
    ('population', 'deaths', None)
    """
    words = spaced(name).split()
    for k, word in enumerate(words):
        if role_by_name(word) == "death":
            return "deaths"
        for part, pattern in PARTS.items():
            if re.match(rf"(?:{pattern})\b", " ".join(words[k:])):
                return part
    return None
