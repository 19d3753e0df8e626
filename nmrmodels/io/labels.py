"""The ``##LABEL= value`` syntax that JCAMP-DX and Bruker's parameter files share."""

import re
from collections.abc import Iterator


def labelled_records(lines: list[str]) -> Iterator[tuple[str, str, list[str]]]:
    """Each label in canonical form, the rest of its line, and the lines that follow it."""
    label, value = None, ""
    body: list[str] = []
    for line in lines:
        line = line.partition("$$")[0].strip()
        if line.startswith("##"):
            if label is not None:
                yield label, value, body
            name, _, value = line[2:].partition("=")
            label, value, body = _canonical(name), value.strip(), []
        elif line:
            body.append(line)
    if label is not None:
        yield label, value, body


def _canonical(name: str) -> str:
    # Standard labels ignore case and punctuation; vendors' own keep their underscores.
    return name.strip().upper() if name.startswith("$") else re.sub(r"[\s/_-]", "", name).upper()
