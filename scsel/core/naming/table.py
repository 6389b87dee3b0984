"""The tree of cell types, and its markers among the genes of some data."""

import csv
import re
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import NamedTuple

#: Families of symbols that only one species has. Other mammals go by the human ones.
_OF_HUMAN = re.compile(r"HLA-\w+|C\d+ORF\d+|LINC\d+|ZNF\d+|RP\d+-\w+\.\d+|A[CL]\d{6}\.\d+")
_OF_MOUSE = re.compile(r"H2-\w+|GM\d{3,}|\w+RIK\d?|ZFP\d{3}")
#: Zebrafish, fly, worm, frog and plants share symbols with mammals, but not the types' markers.
_OF_OTHERS = re.compile(
    r"SI:\S+|ZGC:\d+|ENSDARG\d+|C[GR]\d{4,5}|FBGN\d+|WBGENE\d+|(?:UNC|NHR|SR[A-Z]|CLEC|LET)-\d+"
    r"|\w+\.[LS]|AT[1-5]G\d{5}"
)
#: The share of all symbols from which those show another species.
_FOREIGN = 0.01


class CellType(NamedTuple):
    """A row of the table. A marker is the names of one gene, in upper case."""

    name: str
    rank: str  # "lineage", "type" or "subtype"
    parent: str
    ontology_id: str
    markers: list[list[str]]
    absent: list[list[str]]


@cache
def builtin_types(species: str = "human") -> list[CellType]:
    """Those of ``cell_types.tsv``, each after its parent, for "human" or "mouse"."""
    lines = files(__package__).joinpath("cell_types.tsv").read_text("utf-8").splitlines()
    rows = csv.DictReader(
        (line for line in lines if not line.startswith("#")), delimiter="\t", restval=""
    )

    def genes(text: str) -> list[list[str]]:
        return [names.split("/") for names in text.upper().split()]

    return [
        CellType(
            name=row["name"],
            rank=row["rank"],
            parent=row["parent"],
            ontology_id=row["ontology_id"],
            markers=genes(f"{row['markers']} {row[species]}"),
            absent=genes(row["absent"]),
        )
        for row in rows
    ]


def find_species(symbols: Sequence[str]) -> str | None:
    """Whose column of the table serves these genes: "human", "mouse", or None for no mammal."""
    names = [symbol.upper() for symbol in symbols]
    n_human, n_mouse, n_others = (
        sum(bool(pattern.fullmatch(name)) for name in names)
        for pattern in (_OF_HUMAN, _OF_MOUSE, _OF_OTHERS)
    )
    if n_others > max(_FOREIGN * len(names), n_human + n_mouse):
        return None
    if n_human != n_mouse:
        return "human" if n_human > n_mouse else "mouse"
    is_capitalised = sum(symbol not in (symbol.upper(), symbol.lower()) for symbol in symbols)
    return "mouse" if is_capitalised > len(symbols) / 2 else "human"


class TypeTree:
    """The ``types``, with their markers as positions in ``symbols``: those that were measured."""

    def __init__(self, types: list[CellType], symbols: Sequence[str]) -> None:
        self.types = types
        columns: dict[str, int] = {}
        for column, symbol in enumerate(symbols):
            columns.setdefault(symbol.upper(), column)

        def measured(markers: list[list[str]]) -> list[int]:
            found = (next((columns[n] for n in names if n in columns), None) for names in markers)
            return [column for column in dict.fromkeys(found) if column is not None]

        self.markers = [measured(own.markers) for own in types]
        self.absent = [measured(own.absent) for own in types]
        numbers = {own.name: number for number, own in enumerate(types)}
        #: For each type: the way to it from the top, with itself last.
        self.paths: list[list[int]] = []
        for number, own in enumerate(types):
            self.paths.append([*(self.paths[numbers[own.parent]] if own.parent else ()), number])

    def common_ancestor(self, nodes: Sequence[int]) -> int | None:
        """The finest type that all of ``nodes`` are, if there is one."""
        shared = [
            own for own in self.paths[nodes[0]] if all(self.is_a(node, own) for node in nodes)
        ]
        return shared[-1] if shared else None

    def is_a(self, node: int | None, ancestor: int) -> bool:
        """Whether a type is another, or lies below it."""
        return node is not None and ancestor in self.paths[node]


def ontology_ids() -> dict[str, str]:
    """By the names of the table's types, in lower case and also in the plural."""
    return {
        own.name.casefold() + end: own.ontology_id for own in builtin_types() for end in ("", "s")
    }
