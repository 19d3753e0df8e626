"""The ``##LABEL= value`` syntax that JCAMP-DX and Bruker's parameter files share."""

import re
from collections.abc import Iterator

_MOST_ARRAY_ENTRIES = 64  # as many as there are delays, pulses and constants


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


def array_entries(label: str, value: str, body: list[str]) -> dict[str, str]:
    """The entries of one of Bruker's arrays, under names such as ``$D[20]``."""
    match = re.match(r"\(0\.\.\d+\)(.*)", value)
    entries = " ".join([match[1], *body]).split()[:_MOST_ARRAY_ENTRIES] if match else []
    return {f"{label}[{index}]": entry for index, entry in enumerate(entries)}


def _canonical(name: str) -> str:
    # Standard labels ignore case and punctuation; vendors' own keep their underscores.
    return name.strip().upper() if name.startswith("$") else re.sub(r"[\s/_-]", "", name).upper()
