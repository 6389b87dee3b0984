"""What the commands print."""

import os
import re
import sys
from contextlib import suppress

import pandas as pd
from anndata import AnnData

from .. import get
from .._data.features import gene_symbols
from .._store.naming import named_key
from ..get._markers import is_marker
from ..report.summary import describe_lone_donors, headline
from ..report.treatment import describe_conditions, summarise_conditions

#: The tools' messages name Python's arguments.
_FLAGS = {
    r"pass check_counts=False": "pass --no-check-counts",
    r"pass layer='([^']*)'": r"pass --layer \1",
    r"\blayer=(?= )": "--layer",
    r"\buse_raw=True": "--use-raw",
    r"\buse_rep\b(?!=)": "--use-rep",
    r"pass split=False": "pass --no-split",
    r"\b(batch|donor)_key=\['([^']*)', '([^']*)'\]": r"--\1-key \2 --\1-key \3",
    r"\b(batch|donor)_key='([^']*)'": r"--\1-key \2",
    r"\b(batch|donor)_key\b(?!=)": r"--\1-key",
    r'genes_in="(\w+)"': r"--genes-in \1",
    r"""\b(encoding|genome)=["']([^"']*)["']""": r"--\1 \2",
    r"\b(genome|modality)=": r"--\1",
    r"^reference is": "--reference is",
    r"\breplicates=True": "--replicates",
    r"pass qc=False": "pass --no-qc",
    r"pass your own markers or names": "pass --markers or --names",
    r"pass mito=False": "pass --no-mito",
    r"Leave replicates out": "Leave --replicates out",
    r"pass adata\.T": "pass --genes-in rows",
    r"pass a mask of those genes as mito": "name a boolean column of var with --mito",
}


def say(text: str = "") -> None:
    """Print at once. A closed pipe or a narrow encoding must not cost the result."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def complain(kind: str, message: object) -> None:
    """Print a warning or an error as one line, in terms of the command's flags."""
    text = " ".join(str(message).split()) or type(message).__name__
    print(f"scsel: {kind}: {with_flags(text)}", file=sys.stderr)


def with_flags(message: str) -> str:
    """A tool's message, with the command's flags in place of Python's arguments."""
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message


def print_pairs(adata: AnnData, key: str = "scsel") -> None:
    """The tests of pairs."""
    say(f"{adata.obs[key].notna().sum():,} of {adata.n_obs:,} cells have a cluster.")
    print_table(get.cluster_tests_df(adata, key=key))


def print_clusters(adata: AnnData, key: str) -> None:
    """The verdicts, in words and as a table."""
    table = get.clusters_df(adata, key)
    say(f"\n{headline(table)} The labels are in obs[{key!r}].")
    if len(table) > 1:
        print_table(table[["cluster", "group", "n_cells", "came_from", "verdict", "cause"]])
    for caution in describe_lone_donors(adata, key):
        say(caution)


def print_names(adata: AnnData, key: str) -> None:
    """The names that are suggested, and their markers."""
    say("\nSuggested names. They are no test, so check their markers:")
    print_table(get.names_df(adata, key)[["cluster", "name", "markers", "runner_up"]].fillna(""))


def print_conditions(adata: AnnData, key: str) -> None:
    """The answer in words, then each type's share and the genes that change."""
    table = summarise_conditions(get.conditions_df(adata, key=key), get.shares_df(adata, key))
    labels = str(adata.uns[key]["params"]["labels"])
    say(
        "\n"
        + "\n".join(
            describe_conditions(table, "cell type" if named_key(adata, labels) else "cluster")
        )
    )
    say(f"Against {table['reference'].iloc[0]}, at 5% FDR. The tables are in uns[{key!r}].")
    shown = ["group", "condition", "share_reference", "share", "change", "n_up", "n_down", "first"]
    print_table(table[shown].rename(columns={"first": "first genes"}))


def print_markers(adata: AnnData, key: str) -> None:
    """Each cluster's number of markers, and the first of them."""
    symbols = gene_symbols(adata)
    rows = []
    table = get.rank_genes_groups_df(adata, key=key, sort_by="specificity")
    for group, genes in table.groupby("group", observed=True):
        higher = genes["names"][is_marker(genes)]
        row = {
            "group": group,
            "markers": len(higher) if genes["pvals"].notna().any() else "not tested",
        }
        if "tested_across" in genes:
            row["across"] = genes["tested_across"].iloc[0]
        rows.append(
            row | {"first markers": " ".join(symbols.get(gene, gene) for gene in higher[:6])}
        )
    say("\nGenes that are higher than in all other cells, at 5% FDR:")
    print_table(pd.DataFrame(rows))


def print_table(table: pd.DataFrame) -> None:
    """A table without its index, and with short numbers."""
    say(
        table.to_string(
            index=False,
            float_format="{:.3g}".format,
            max_colwidth=60,
        )
    )
