"""The structure of a JCAMP-DX file: the block that holds an FID, its variables and its pages."""

import re
from collections.abc import Collection
from itertools import takewhile
from typing import Literal, NamedTuple

from nmrmodels.io.decoding import Parameters
from nmrmodels.io.labels import array_entries, labelled_records
from nmrmodels.io.record import spectrum_error

_MOST_CONTINUATION_LINES = 8


class Page(NamedTuple):
    """One table of numbers."""

    label: str  # such as N=1 or T1=0.5
    form: str  # such as (X++(R..R))
    lines: list[str]


class Block(NamedTuple):
    """An FID's labels and tables."""

    header: Parameters
    pages: list[Page]
    is_multidimensional: bool


def data_block(lines: list[str], wanted: Literal["FID", "SPECTRUM"] = "FID") -> Block:
    """The first block whose data type is the one `wanted`."""
    header = Parameters("the JCAMP-DX header")
    first_values: dict[str, str] = {}
    pages: list[Page] = []
    kind, has_spectrum = "", False
    for label, value, body in labelled_records(lines):
        # Bruker embeds parameter files, each with a data type of its own.
        if label == "DATATYPE" and "PARAMETER" not in value.upper():
            kind, first_values = value.upper(), {}
            has_spectrum |= "SPECTRUM" in kind
        if label in ("DATATABLE", "XYDATA"):
            if wanted in kind:
                pages.append(Page(header.get("PAGE", ""), value, body))
        elif label in ("END", "ENDNTUPLES") and pages:
            break
        elif not (pages and label == "FIRST"):
            text = " ".join([value, *body[:_MOST_CONTINUATION_LINES]]).strip()
            stated = {label: text} | array_entries(label, value, body)
            header.update(stated)
            if label.startswith("$") and label not in first_values:
                first_values.update(stated)
    else:
        name = wanted if wanted == "FID" else "spectrum"
        if wanted in kind:
            raise ValueError(f"the file is truncated: it ends inside the {name}; export it again")
        if has_spectrum and wanted == "FID":
            raise spectrum_error("its data type says so", "export the FID, or give spectrum=True")
        raise ValueError(f"this JCAMP-DX file holds no NMR {name} (its data type is {kind[:40]!r})")
    is_multidimensional = kind.startswith("ND") or header.number("NUMDIM", 1) > 1
    if is_multidimensional:
        # The vendor's parameters come once for each dimension, the acquired one first.
        header.update(first_values)
    return Block(header, pages, is_multidimensional)


def symbols(header: Parameters) -> list[str]:
    """The variables' symbols, in the order of the lists that describe them."""
    return [entry.strip() for entry in header.get("SYMBOL", "").upper().split(",")]


def variable(header: Parameters, symbol: str) -> Parameters:
    """One variable's entries in the lists that describe all of them."""
    known = symbols(header)
    if symbol not in known:
        raise ValueError(f"the JCAMP-DX header has no variable {symbol} among its symbols")
    found = Parameters(f"the JCAMP-DX header (variable {symbol})")
    for label in ("VARDIM", "UNITS", "FIRST", "LAST", "FACTOR"):
        entries = split_list(header.get(label, ""), len(known))
        if known.index(symbol) < len(entries):
            found[label] = entries[known.index(symbol)]
    return found


def split_list(text: str, n_entries: int) -> list[str]:
    """The entries of a list with commas, of which `n_entries` are expected."""
    # Where commas are also decimal marks, a blank follows those that separate entries.
    spaced = re.split(r",\s+", text)
    has_decimal_commas = len(spaced) >= min(3, n_entries) and text.count(",") >= n_entries
    return [entry.strip(" ,()") for entry in (spaced if has_decimal_commas else text.split(","))]


def embedded_files(lines: list[str], names: Collection[str]) -> dict[str, list[str]]:
    """The lines of these files of the experiment, which TopSpin exports as comments."""
    files = {}
    for index, line in enumerate(lines):
        if line.startswith("##$BRUKER FILE EXP=") and (name := line.split("=")[1].strip()) in names:
            following = (lines[at] for at in range(index + 1, len(lines)))
            files[name] = [text[2:] for text in takewhile(lambda x: x[:2] == "$$", following)]
    return files
