"""The formats, as `strptime` has them, under which a text may be a date."""

import calendar
import re
from functools import lru_cache

from svjax.inputs.convert.text import folded, unaccented

# Beginnings of the months' names in English, German, French, Spanish, Italian, Dutch, Portuguese.
_MONTHS = "JAN|ENE|GEN FEB|FEV MAR|MRZ|MRT|MAA|MAE APR|AVR|ABR MAY|MAI|MAG|MEI JUN|JUIN|GIU "
_MONTHS += "JUL|JUIL|LUG AUG|AOU|AGO SEP|SET OCT|OKT|OTT|OUT NOV DEC|DEZ|DIC"
_FILLER = re.compile(r"^'|^(MON|TUE|WED|THU|FRI|SAT|SUN)\w*\.?,? +|(?<=\d)(ST|ND|RD|TH)\b|DE |日")
_END = re.compile(r"(?<=:\d\d)( \(\w+\)| \w+[DES]T)?( - \d.*|/\d{4}-.*|(?<= ..:..)-\d\d:\d\d)?$")
_QUARTER = re.compile(r"(\d{4})[-/:. ]?[QT](\d)|(?=.?[QT])\D?(\d)[QT]?[-/ ]?(\d{4})")
_STAMP = re.compile(
    r"(?P<day>\w+?([-/., ]+\w+?){0,2}?\.?)((?P<clock>(T|,? +)(\d\d?:\d\d(:\d\d(\.\d+)?)?|\d{6}))"
    r"(?P<half> ?[AP]M)?(?P<zone> ?(Z|[+-]\d\d(:?\d\d)?))?)?"
)
# By a day's parts, where n is a number of one or two digits: what those numbers can stand for.
_ORDERS = {"nnY": ["dm", "md"], "nnn": ["dmy", "mdy", "ymd"], "Ynn": ["md"], "Yn": ["m"]}
_ORDERS |= {parts: ["dy"] for parts in ("Ybn", "nbY", "bnY", "nbn", "bnn", "Yb", "bY", "Ymd")}


def plain(text: str) -> str:
    """In words that pandas knows. A quarter or an interval is dated by its start."""
    text = _END.sub("", _FILLER.sub("", unaccented(folded(text)).strip().upper()))
    if found := _QUARTER.fullmatch(text):
        return f"{found[1] or found[4]}-{3 * int(found[2] or found[3]) - 2}"
    return re.sub("[A-Z]{3,}", _word, re.sub(r"(?<=\d)[M年月](?=\d)", "-", text).rstrip("月"))


def _word(found: re.Match[str]) -> str:
    months = zip(_MONTHS.split(), calendar.month_abbr[1:], strict=True)
    other = "Z" if found[0] in ("UTC", "GMT") else found[0]
    return next((own for names, own in months if re.match(names, found[0])), other)


@lru_cache(maxsize=4096)
def formats_of(text: str) -> list[str]:
    """Of a plain cell or shape: one, or one each for the day, the month and the year first."""
    if not (found := _STAMP.fullmatch(text)) or re.fullmatch(r"\d{4}[., ]+\d+\.?", found["day"]):
        return []
    day = re.sub(r"\d{4}", "%Y", re.sub(r"^\d{8}$", "%Y%m%d", found["day"]))
    day = re.sub(r"\d\d?", "%n", re.sub("|".join(calendar.month_abbr[1:]), "%b", day))
    hour = "I" if found["half"] else "H"
    clock = re.sub(r"(?<=\.)\d+|\d\d?", "%{}", found["clock"] or "").format(hour, *"MSf")
    clock += re.sub(r"\S+", "%p", found["half"] or "") + re.sub(r"\S+", "%z", found["zone"] or "")
    orders = [] if re.search("[nY]%[nY]", day) else _ORDERS.get(re.sub(r"[-/., %]", "", day), [])
    return [day.replace("%n", "%{}").format(*order) + clock for order in orders]
