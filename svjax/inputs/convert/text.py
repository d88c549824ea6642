"""Users' text, made safe for a terminal."""

import re

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(label: object) -> str:
    """With escapes for the characters that would steer a terminal."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], str(label))


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))
