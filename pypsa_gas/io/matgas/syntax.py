"""The assignments in a matgas file. It looks like a MATLAB function, but is never run."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pypsa_gas.errors import GasError
from pypsa_gas.files.limits import check_count, read_bytes
from pypsa_gas.files.text import Row, decode

_TOKEN = re.compile(r"""%.*|\.\.\..*|'(?:[^']|'')*'|"[^"]*"|[][{};=]|[^][{};=,\s%]+""")
_ASSIGNMENT = re.compile(r"mgc\.(\w+)")
_HEADER = re.compile(r"%+\s*(column_names%|id\b)")
_NO_NAMES = re.compile(r"column_names|\([^()]*\)|\[[^][]*\]")  # the marker, and units
MAX_WORDS = 4_000_000


@dataclass
class Matrix:
    """A table of a matgas file, as text."""

    names: list[str]  # the words of the comment above it, which may name its columns
    rows: list[Row] = field(default_factory=list)


@dataclass
class Document:
    """The scalars and tables of a matgas file, as text."""

    path: Path
    name: str = ""
    scalars: dict[str, tuple[int, str]] = field(default_factory=dict)  # with their lines
    matrices: dict[str, Matrix] = field(default_factory=dict)

    def error(self, line: int, message: str) -> GasError:
        return GasError(f"{self.path}, line {line}: {message}")


def parse(path: Path, max_size: float, encoding: str | None) -> Document:
    """Read the assignments of a matgas file."""
    try:
        text, _ = decode(read_bytes(path, max_size), str(path), encoding)
    except OSError as error:
        raise GasError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    words = 0
    for start in range(0, len(text), 1_000_000):
        part = text[start : start + 1_000_000]
        words += len(_TOKEN.findall(part)) + part.count("\n") + part.count("\r")
        check_count(path, words, "values or more", max_size, MAX_WORDS)
    document, lines, comment = Document(path), _lines(text), ""
    for line, tokens, remark in lines:
        if not tokens:
            comment = remark if _HEADER.match(remark) else comment
            continue
        if tokens[0] == "function":
            document.name, tokens = tokens[-1], []
        while tokens := _statement(document, line, tokens, lines, comment):
            comment = ""
        comment = ""
    return document


def _lines(text: str) -> Iterator[tuple[int, list[str], str]]:
    """Yield each line's number, its tokens and its comment. Continued lines are joined."""
    begun: list[str] = []
    depth = 0
    for line, content in enumerate(re.split(r"\r\n?|\n", text), 1):
        depth = max(depth + (content.strip() == "%{") - (content.strip() == "%}"), 0)
        tokens = [] if depth else _TOKEN.findall(content)
        last = tokens.pop() if tokens and tokens[-1].startswith(("%", "...")) else ""
        begun += tokens
        if not last.startswith("..."):
            yield line, begun, last
            begun = []


def _statement(
    document: Document,
    line: int,
    tokens: list[str],
    lines: Iterator[tuple[int, list[str], str]],
    comment: str,
) -> list[str]:
    """Read one statement, and return the tokens that follow it on its last line."""
    if not tokens or tokens[0] in (";", "end"):
        return tokens[1:]
    target = _ASSIGNMENT.fullmatch(tokens[0])
    is_plain = len(tokens) > 2 and (tokens[2] in ("[", "{") or tokens[3:4] in ([], [";"]))
    if not target or not is_plain or tokens[1] != "=":
        raise document.error(
            line,
            f"{' '.join(tokens)!r:.60} is no plain assignment, and the file is never run. "
            "Give a matgas file with lines such as mgc.units = 'si';",
        )
    name, value = target[1], tokens[2].strip("'\"")
    if name in document.matrices or document.scalars.get(name, (line, value))[1] != value:
        raise document.error(line, f"mgc.{name} is given twice. Keep one.")
    if tokens[2] not in ("[", "{"):
        document.scalars[name] = line, value
        return tokens[3:]
    matrix = document.matrices[name] = Matrix(re.findall(r"\w+", _NO_NAMES.sub(" ", comment)))
    opened, tokens = line, tokens[3:]
    while "=" not in tokens[: (end := _closing(tokens))]:
        row: list[str] = []
        for token in [*tokens[:end], ";"]:
            if token != ";":
                row.append(token.strip("'\""))
            elif row:
                matrix.rows.append((line, row))
                row = []
        if end < len(tokens):
            return tokens[end + 1 :]
        line, tokens, _ = next(lines, (line, ["="], ""))
    raise document.error(opened, f"mgc.{name} is never closed. End it with ];")


def _closing(tokens: list[str]) -> int:
    """Return the position of the first closing bracket, or the number of tokens."""
    return next((at for at, token in enumerate(tokens) if token in ("]", "}")), len(tokens))
