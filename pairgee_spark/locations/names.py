"""Names of catalog objects, made safe for SQL."""

import re

_PART = r"`(?:[^`]|``)+`|[^.`]+"


def name_parts(name: str) -> list[str]:
    """The parts of a dotted name, without their backticks. Empty when it is malformed."""
    if not re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART}))*", name):
        return []
    parts = re.findall(_PART, name)
    return [part[1:-1].replace("``", "`") if part[0] == "`" else part.strip() for part in parts]


def quote(part: str) -> str:
    """One name, which SQL can only read as a name."""
    return "`" + part.replace("`", "``") + "`"


def sql_name(name: str) -> str:
    """A dotted name that SQL can only read as a name."""
    return ".".join(map(quote, name_parts(name) or [name]))
