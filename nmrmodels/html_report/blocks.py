"""What a page is made of. All text is plain: the template escapes it."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

from nmrmodels.fid import Window


class Paragraph(NamedTuple):
    text: str
    style: str = "caption"  # the CSS class


class Listing(NamedTuple):
    """Text whose spacing matters."""

    text: str
    title: str = ""


class Facts(NamedTuple):
    texts: dict[str, str]
    title: str = ""


class Column(NamedTuple):
    """Each cell is a value and, where `has_errors`, its error."""

    heading: str
    cells: Sequence[tuple[str, str]]
    is_text: bool = False
    bars: Sequence[float] = ()  # from 0 to 1

    @property
    def has_errors(self) -> bool:
        return any(error for _, error in self.cells)


class Table(NamedTuple):
    columns: Sequence[Column]
    caption: str = ""
    folded_as: str = ""  # what to click on to open it
    zooms: Sequence[Window] = ()  # by row, what a click shows of the chart above
    is_minor: Sequence[bool] = ()  # by row

    def rows(self, mask: Iterable[bool]) -> "Table":
        """Only these, with the headings and so the units of the whole."""
        mask = list(mask)
        columns = [x._replace(cells=list(compress(x.cells, mask))) for x in self.columns]
        return Table(columns, zooms=list(compress(self.zooms, mask)))


class Picture(NamedTuple):
    png: str  # in base 64
    caption: str
    width: int  # in CSS pixels


class Chart(NamedTuple):
    """Plotly's figures as JSON, by title. A menu chooses among several."""

    figures: Sequence[tuple[str, str]]
    caption: str
    first: int = 0


Block = Paragraph | Listing | Facts | Table | Picture | Chart


class Section(NamedTuple):
    title: str
    blocks: Sequence[Block]


class Page(NamedTuple):
    kind: str
    description: str
    failures: Sequence[str]
    warnings: Sequence[str]
    notes: Sequence[str]
    sections: Sequence[Section]
