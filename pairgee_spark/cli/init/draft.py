"""A configuration in the making: blocks of commented lines, some of them choices left open."""

import json
import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import yaml

_HEADING = (
    "# A starter configuration, from the names and first rows of your tables. Read every line,\n"
    "# and settle each choice that is left open. Then run `pairgee check`."
)


@dataclass
class Block:
    name: str
    notes: list[str] = field(default_factory=list)
    """Paragraphs of comment under the block's name."""
    lines: list[str] = field(default_factory=list)
    columns: set[str] = field(default_factory=set)
    """The table's columns that have a role, and so are no covariates."""

    def put(self, key: str, value: Any, comment: str = "") -> None:
        self._add(f"{key}: {_yaml(value)}", comment)

    def column(self, key: str, candidates: list[str], meaning: str = "") -> None:
        """The only candidate, or else a choice."""
        self.columns.update(candidates)
        if len(candidates) == 1:
            self.put(key, candidates[0], meaning)
        else:
            among = f"one of {listed(candidates)}" if candidates else ""
            self.put(key, "CHOOSE_A_COLUMN", ": ".join(filter(None, [meaning, among])))

    def offer(self, key: str, example: str, comment: str) -> None:
        """A key that is commented out."""
        self._add(f"# {key}: {example}", comment)

    def has(self, key: str) -> bool:
        return any(line.startswith(f"{key}:") for line in self.lines)

    @property
    def has_times(self) -> bool:
        return any(map(self.has, ("start", "end", "death", "died")))

    def _add(self, line: str, comment: str) -> None:
        if len(line) + len(comment) > 94:
            self.lines += [*_comment(comment), line]
        else:
            self.lines.append(f"{line}  # {_printable(comment)}" if comment else line)


def render(blocks: Iterable[Block]) -> str:
    lines = [_HEADING]
    for block in blocks:
        notes = [line for note in block.notes for line in _comment(note)]
        lines += [f"{block.name}:", *(f"  {line}" for line in [*notes, *block.lines])]
    return "\n".join(lines)


def listed(items: Iterable[str], most: int = 12) -> str:
    items = list(items)
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" * (len(items) > most))


def _yaml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_yaml(item)}" for key, item in value.items()) + "}"
    is_plain = isinstance(value, str) and re.fullmatch(r"[A-Za-z/]([\w./ +*=()-]*[\w*)])?", value)
    if is_plain and yaml.safe_load(value) == value:
        return value
    return json.dumps(value, ensure_ascii=not str(value).isprintable())


def _comment(text: str) -> list[str]:
    return textwrap.wrap(_printable(text), 96, initial_indent="# ", subsequent_indent="# ")


def _printable(text: str) -> str:
    """A line break in a column's name must not end the comment that holds it."""
    return "".join(character if character.isprintable() else " " for character in text)
