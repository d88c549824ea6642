"""How a date is spelt: which of its digits stand for what."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from svjax.inputs.prices.grid import TYPED

# Beginnings of the months' names in English, German, French, Spanish, Italian, Dutch, Portuguese.
_MONTHS = [
    *("jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa|mae", "apr|avr|abr", "may|mai|mag|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov"),
    "dec|dez|dic",
]
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_CLOCK = re.compile(
    r"(?:t|,? +)(\d\d?):(\d\d)(?::(\d\d)(?:\.(\d+))?)?(?: ?([ap])m)? ?"
    r"(?:(z|utc|gmt)|([+-])\d\d:?\d\d)?$"
)
_DAY = re.compile(r"[a-z\d]+(?:(?:[-/.,年月 ]+| de )[a-z\d]+){0,2}[.日]?")
_QUARTER = re.compile(r"(\d{4})[-/:. ]?[qt]\d|(?:[qt]\d|\d[qt])[-/ ]?\d{4}")
_NUMBER = re.compile(r"-?\d*[.,]\d+")
# By the kinds of its parts: a year of four digits, a shorter number, or a month's name.
_ORDERS = {
    **{"Ynn": ("ymd",), "Ywn": ("yd",), "nwY": ("dy",), "nwn": ("dy",), "wnY": ("dy",)},
    **{"wnn": ("dy",), "Yn": ("ym",), "Yw": ("y",), "wY": ("y",)},
    **{"nnY": ("dmy", "mdy"), "nnn": ("dmy", "mdy", "ymd")},
}


class Spelling(NamedTuple):
    lengths: tuple[int, ...]  # the digits of each number of the day
    orders: tuple[str, ...]  # how those can be read, such as "dmy"; q is a quarter
    month: int = 1  # if no number gives it
    clock: tuple[int, ...] = (0, 0, 0, 0)  # the digits of the hour, minute, second and fraction
    half: str | None = None  # "a" or "p"
    zone: int | None = None  # the sign of the offset that the last four digits give; 0 for UTC


@lru_cache(maxsize=4096)
def spelling_of(text: str) -> Spelling | None:
    """Of a cell or a shape, since the values of the digits do not matter."""
    if len(text := text.removeprefix(TYPED).lower()) > 60 or _NUMBER.fullmatch(text):
        return None
    if quarter := _QUARTER.fullmatch(text):
        return Spelling((4, 1), ("yq",)) if quarter[1] else Spelling((1, 4), ("qy",))
    text = re.sub(r"^(\d{4})m(\d\d?)$|^(\d{4})年(\d\d?)月$", r"\1\3-\2\4", text)
    text = re.sub(r"^(\d{8})[ t](\d\d)(\d\d)(\d\d)(?=z?$)", r"\1 \2:\3:\4", text)
    if not text.isascii():
        text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKD", text))
        text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text.lstrip("'")))
    if not (clock := _CLOCK.search(text)):
        return _of_day(text)
    day = _of_day(text[: clock.start()])
    return day and day._replace(
        clock=tuple(len(number or "") for number in clock.groups()[:4]),
        half=clock[5],
        zone=0 if clock[6] else {"+": 1, "-": -1}.get(clock[7]),
    )


def _of_day(text: str) -> Spelling | None:
    if re.fullmatch(r"\d{8}", text):
        return Spelling((4, 2, 2), ("ymd",))
    if not _DAY.fullmatch(text):
        return None
    parts = [part for part in re.findall(r"\d+|[a-z]+", text) if part != "de"]
    kinds = "".join(
        "w" if p.isalpha() else {1: "n", 2: "n", 4: "Y"}.get(len(p), "?") for p in parts
    )
    if kinds == "Yn" and not re.fullmatch(r"\d{4}[-/]\d\d?", text):  # such as the price 1332.24
        return None
    month = _month(parts[kinds.index("w")]) if "w" in kinds else 1
    if kinds not in _ORDERS or not month:
        return None
    return Spelling(tuple(len(part) for part in parts if part.isdigit()), _ORDERS[kinds], month)


def _month(word: str) -> int:
    return next((i for i, names in enumerate(_MONTHS, 1) if re.match(names, word)), 0)
