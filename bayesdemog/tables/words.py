"""Tidying text, comparing spellings, and the labels that mean a total or an unknown."""

import re
import unicodedata
from typing import TypeVar

Cell = TypeVar("Cell")

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\xad\u200b\u200e\u200f\u2060\ufeff]")
_TOTAL = re.compile(
    r"(grand |sub-?)?totals?|total[,:]? (all )?(ages?|persons|people|population|both sexes)"
    r"|both sexes|all (ages|age groups|persons|people|sexes|regions|areas|states)|_t"
    r"|todas las edades|ambos (os )?sexos|totale|totalt|totaal|insgesamt|gesamt|zusammen"
    r"|ensemble|i alt|alls|samtals|yhteensä|båda könen|begge kj?ønn?"
    r"|tous âges|totalen|razem|ogółem|celkem|összesen|ukupno|skupaj|kokku|kopā|iš viso"
    r"|toplam|σύνολο|итого|всего|合計|総数|合计|总计"
)
_LIKELY_TOTAL = (
    r"tot|sum|all|alle|spolu|overall|whole (country|nation)|hel[ae] (landet|riket)|riket|koko maa"
    r"|(sub-?)?total\b.*|.*\b(sub)?total\)?"
)
_PERHAPS_TOTAL = re.compile(
    rf"{_LIKELY_TOTAL}|t|persons|(all(?! other| remaining)|whole|both)\b.*"
    r"|.*\b(insgesamt|zusammen|totalt|totaal|yhteensä|i alt)"
)
_SEX = re.compile(
    r"[mfw]|(fe)?males?|(wo)?men|boys|girls|hombres|mujeres|hommes|femmes|männlich|weiblich"
    r"|männer|frauen|män|kvinnor|mænd|menn|kvinder|kvinner|miehet|naiset"
)
_FEMALE = re.compile(
    r"[fw]|females?|women|girls|mujeres|femmes|weiblich|frauen|kvinnor|kvinder|kvinner|naiset"
)
_UNKNOWN = re.compile(
    r".*\b(unknown|not stated|not specified|unspecified|not known|not reported|no information)\b.*"
    r"|(y_)?unk|no consta|desconocid[oa]|inconnue?|unbekannt|onbekend|okänd|ukjent|uoplyst"
)
_REMARK = re.compile(
    r"(value_|obs_)?(flag|footnote|note|remark|comment)s?(_and_footnotes)?|(obs|conf)_status"
)


def clean(cell: Cell) -> Cell | str:
    """Text with composed accents, single spaces and nothing invisible. Other values pass."""
    if not isinstance(cell, str):
        return cell
    plain = cell.isascii() and cell.isprintable()
    visible = cell if plain else unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
    tidy = " ".join(visible.split())
    # Exports write ="007" so that a spreadsheet keeps the zeros.
    return tidy[2:-1] if tidy.startswith('="') and tidy.endswith('"') else tidy


def fold(label: str) -> str:
    """What two spellings of one label share.

    >>> fold("São  Paulo.") == fold("SA\\u0303O PAULO")
    True
    """
    folded = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    return folded.rstrip(".") or folded


def fold_header(name: object) -> str:
    """What two spellings of one header share. Spaces, hyphens and underscores are alike."""
    return re.sub(r"[ -]", "_", fold(str(name)))


def is_remark(header: str) -> bool:
    """Whether a column annotates the counts, and so must not divide people into groups."""
    return bool(_REMARK.fullmatch(fold_header(header)))


def is_total(label: str) -> bool:
    """Whether a label means a total in one of the languages that offices publish in."""
    return bool(_TOTAL.fullmatch(fold(label).rstrip(":")))


def may_be_total(label: str) -> bool:
    """A label such as "All" or "T", which is a total only if the counts say so."""
    return bool(_PERHAPS_TOTAL.fullmatch(fold(label)))


def speaks_of_a_total(label: str) -> bool:
    """Of the labels that may be totals, one that is seldom anything else."""
    return bool(re.fullmatch(_LIKELY_TOTAL, fold(label)))


def is_sex(label: str) -> bool:
    return bool(_SEX.fullmatch(fold(label)))


def is_female(label: str) -> bool:
    return bool(_FEMALE.fullmatch(fold(label)))


def is_unknown(label: str) -> bool:
    return bool(_UNKNOWN.fullmatch(fold(label)))
