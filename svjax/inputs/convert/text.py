"""Users' text: made safe for a terminal, or plain enough to compare."""

import re
import unicodedata

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(label: object) -> str:
    """With escapes for the characters that would steer a terminal."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], str(label))


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def as_name(text: str) -> str:
    return printable(" ".join(text.split()))


def folded(text: str) -> str:
    """With the plain forms of digits, spaces and dashes."""
    return re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", text))


def unaccented(text: str) -> str:
    """In lower case."""
    text = unicodedata.normalize("NFKD", text.lower().replace("\u0131", "i"))
    return "".join(letter for letter in text if not unicodedata.combining(letter))
