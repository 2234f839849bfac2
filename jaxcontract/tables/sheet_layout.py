"""What a sheet merges and hides, which openpyxl does not tell while it streams the cells."""

from dataclasses import dataclass, field
from typing import IO, Self
from xml.parsers import expat

_TRUE = ("1", "true")


@dataclass
class SheetLayout:
    """Rows and columns count from 1."""

    merged: list[str] = field(default_factory=list)
    """Ranges such as A2:A3."""
    hidden_rows: set[int] = field(default_factory=set)
    """By hand, by a filter or in a closed group."""
    hidden_columns: list[range] = field(default_factory=list)
    _row: int = 0

    @classmethod
    def read(cls, xml: IO[bytes]) -> Self:
        layout, parser = cls(), expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler = layout._note
        parser.ParseFile(xml)
        return layout

    def _note(self, element: str, facts: dict[str, str]) -> None:
        match element.partition("/main ")[2]:
            case "mergeCell":
                self.merged.append(facts["ref"])
            case "row":
                self._row = int(float(facts.get("r", self._row + 1)))
                if facts.get("hidden") in _TRUE or facts.get("ht") == "0":
                    self.hidden_rows.add(self._row)
            case "col" if facts.get("hidden") in _TRUE:
                self.hidden_columns.append(range(int(facts["min"]), int(facts["max"]) + 1))
