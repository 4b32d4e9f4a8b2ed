"""Column names of any spelling, carried through Python's and formulaic's parsers as plain identifiers."""

import re

STRING = r"\"(?:\\.|[^\"\\])*\"|'(?:\\.|[^'\\])*'"
_NAME = re.compile(rf"({STRING})|`([^`]*)`|((?:[\w.]|[^\x00-\x7f\s])+)")
#: Stands for a `.` among the arguments of a call.
DOT = "_qdot_"
_ENCODED = re.compile(r"_q((?:[0-9a-f]{2})*)_")


def encode(name: str) -> str:
    return f"_q{name.encode(errors='surrogatepass').hex()}_"


def decode(identifier: str) -> str:
    match = _ENCODED.fullmatch(identifier)
    return bytes.fromhex(match[1]).decode(errors="replace") if match else identifier


def protect(text: str) -> str:
    """Encode the names in backticks, and those in other scripts, which Python would normalise."""

    def replace(match: re.Match[str]) -> str:
        string, quoted, word = match.groups()
        if quoted is not None:
            return encode(quoted)
        return string or (word if word.isascii() else encode(word))

    return _NAME.sub(replace, text)


def readable(code: str) -> str:
    """An expression as formulaic prints it: backticks only inside calls, and only where needed."""
    if _ENCODED.fullmatch(code):
        return decode(code)

    def replace(match: re.Match[str]) -> str:
        name = decode(match[0])
        return name if name.isidentifier() else f"`{name}`"

    return _ENCODED.sub(replace, code.replace(DOT, "."))
