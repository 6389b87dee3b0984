"""A Matrix Market file with its lists of genes and cells, from Cell Ranger, GEO and others."""

import re
from collections import Counter
from itertools import islice
from pathlib import Path

import anndata
import pandas as pd
from anndata import AnnData

from .._data.orientation import are_gene_ids, gene_likeness
from . import sizes
from .errors import COPY_AGAIN, Unreadable
from .market import MarketFile
from .non_genes import as_annotations
from .text import HEAD, read_rows

_SOLO = ("", "Solo.out/")
#: Where Cell Ranger 3+, 1 and 2, ``cellranger multi``, STARsolo, alevin-fry, kallisto and Parse
#: keep the cells' matrix.
_FOLDERS = [
    ".",
    "filtered_feature_bc_matrix",
    "filtered_gene_bc_matrices/*",
    *(f"{above}sample_filtered_feature_bc_matrix" for above in ("", "count/")),
    "filtered",
    *(f"{above}{counted}/filtered" for counted in ("Gene", "GeneFull*") for above in _SOLO),
    *(f"{above}alevin" for above in ("", "af_quant/")),
    "counts_filtered",
    *(f"{above}DGE_filtered" for above in ("", "all-sample/")),
]
#: The matrices of kallisto, alevin and Parse, which have the cells in rows.
_BY_CELLS = ("cells_x_", "quants_mat", "count_matrix", "DGE.")
#: The prefix of a matrix file, and what follows its last "matrix".
_MATRIX = re.compile(r"(?:(.*)matrix(.*)|(.*))\.mtx(?:\.gz)?", re.IGNORECASE)
_LIST = r"(.*)(?:{})(.*)\.(?:tsv|csv|txt)(?:\.gz)?"
_OF_CELLS = ("barcodes", "cells", "cell_metadata", "rows")
_TITLE = re.compile(
    r"|x|v?[01]|id|name|symbol|(?:gene|feature|ensembl|barcode|cell|bc)s?(?:[-_. ]?[a-z]+)?",
    re.IGNORECASE,
)


def is_matrix(path: Path) -> bool:
    """Whether it is a Matrix Market file. A dot hides macOS's shadow files."""
    return bool(_MATRIX.fullmatch(path.name)) and not path.name.startswith(".")


def find_matrices(path: Path, genome: str | None) -> list[Path]:
    """Those at the first of the usual places below ``path`` that has any: one for each sample."""
    for folder in _FOLDERS:
        files = sorted([*path.glob(f"{folder}/*"), *path.glob(f"outs/{folder}/*")])
        # A file beside its gzipped self is one matrix.
        matrices = {
            file.with_name(file.name.removesuffix(".gz")): file for file in files if is_matrix(file)
        }
        found = list(matrices.values())
        found = [file for file in found if file.name.startswith("matrix.mtx")] or found
        found = [file for file in found if file.parent.name == genome] or found
        if len(found) > 1 and not _are_samples(found):
            option = " (or its genome, with genome=)" * ("gene_bc" in str(found[0]))
            listing = ", ".join(map(str, found[:12]))
            raise Unreadable(f"{path} holds several matrices. Pass one{option}: {listing}.")
        if found:
            return found
    return []


def _are_samples(matrices: list[Path]) -> bool:
    """Whether they lie side by side, as from GEO, and each has its own cells."""
    if len({matrix.parent for matrix in matrices}) > 1:
        return False
    return len({_companion(matrix, *_OF_CELLS) for matrix in matrices}) == len(matrices)


def read_folder(path: Path, genes_in: str | None, encoding: str | None) -> AnnData:
    """The matrix at ``path``, with the names in the files beside it."""
    lists = (
        _companion(path, "features", "genes", "cols"),
        _companion(path, *_OF_CELLS),
    )
    market = MarketFile(path)
    shape = market.shape
    genes = _read_list(lists[0], shape, encoding, of_genes=True)
    cells = _read_list(lists[1], shape, encoding, of_genes=False)
    lengths = len(genes), len(cells)
    is_transposed = lengths == shape[::-1] and (lengths != shape or path.name.startswith(_BY_CELLS))
    genes_are_rows = not is_transposed if genes_in is None else genes_in == "rows"
    n_genes, n_cells = shape if genes_are_rows else shape[::-1]
    if lengths != (n_genes, n_cells):
        raise Unreadable(
            f"{lists[0]} lists {len(genes):,} genes and {lists[1].name} {len(cells):,} cells, "
            f"which does not fit the {n_genes:,} x {n_cells:,} in {path.name}. Use "
            "the three files of one sample, with a line for each gene or cell and no others."
        )
    matrix = market.read()
    matrix = (matrix.T if genes_are_rows else matrix).tocsr()
    # The barcodes need not come first.
    naming = min(cells, key=lambda title: min(gene_likeness(cells[title].tolist()), 0))
    barcodes = pd.Index(cells.pop(naming).tolist(), dtype=object)
    obs = as_annotations(cells.set_axis(barcodes))
    symbols = lists[0].with_name(lists[0].name.replace(".txt", ".names.txt"))  # kallisto's
    if symbols != lists[0] and symbols.exists():
        names = _read_list(symbols, shape, encoding, of_genes=True).iloc[:, 0]
        if len(names) != n_genes:
            raise Unreadable(
                f"{symbols} does not name each of the {n_genes:,} genes. Mend or remove it."
            )
        genes.insert(1, "name", names)
    adata = _join_splicing(AnnData(matrix, obs, _var(genes)))
    adata.var_names_make_unique()
    return adata


def _join_splicing(adata: AnnData) -> AnnData:
    """alevin-fry can list each gene thrice: spliced, unspliced and ambiguous. They are added up."""
    n_genes = adata.n_vars // 3
    names = adata.var_names[:n_genes].tolist()
    if adata.var_names.tolist() != [name + end for end in ("", "-U", "-A") for name in names]:
        return adata
    kinds = ("spliced", "unspliced", "ambiguous")
    layers = {kind: adata.X[:, k * n_genes : (k + 1) * n_genes] for k, kind in enumerate(kinds)}
    return AnnData(sum(layers.values()), adata.obs, adata.var.iloc[:n_genes].copy(), layers=layers)


def _companion(matrix: Path, *words: str) -> Path:
    """The list that shares the matrix's prefix and suffix, or else the only one there is."""
    parts = _MATRIX.fullmatch(matrix.name)
    assert parts is not None
    prefix = parts[1] or parts[3] or ""
    own = [_bare(prefix), _bare(parts[2] or "")]
    # In GSM1_matrix.mtx and GSM1_bc_matrix.mtx alike, "matrix" may belong to the lists' prefix.
    whole = [_bare(matrix.name[: matrix.name.lower().rindex(".mtx")]), ""]
    files = sorted(file for file in matrix.parent.iterdir() if not file.name.startswith("."))
    is_alone = len({f.name.removesuffix(".gz") for f in files if _MATRIX.fullmatch(f.name)}) == 1
    loose = []
    shared = []
    for word in words:
        for file in files:
            if found := re.fullmatch(_LIST.format(word), file.name, re.IGNORECASE):
                if [_bare(part) for part in found.groups()] in (own, whole):
                    return file
                # STARsolo and kallisto write several matrices for one pair of lists.
                is_stem = not found[1][-1:].isalnum() and matrix.name.startswith(found[1])
                if is_stem and not parts[1] and not found[2] and not matrix.name.startswith("GSM"):
                    shared.append(file)
                # GEO often has one list of genes for all samples.
                if is_alone or (word in ("features", "genes") and not file.name.startswith("GSM")):
                    loose.append(file)
    if shared:
        return max(shared, key=lambda file: len(file.name.removesuffix(".gz")))
    if len(loose) == 1:
        return loose[0]
    raise Unreadable(
        f"{matrix} has {'several lists' if loose else 'no list'} of {words[1]} beside it. Name the "
        f"right one {prefix}{words[0]}.tsv."
    )


def _bare(part: str) -> str:
    return re.sub(r"[\W_]", "", part)


def _list_delimiters(path: Path, encoding: str | None, of_genes: bool) -> str:
    """What may part the columns of a list. Else each line is one name, such as "Donor 1|AAAC"."""
    delimiter, lines = read_rows(path, encoding)
    firsts = [row[0].strip() for _, row in islice(lines, HEAD)]
    is_declared = delimiter == "\t" or (delimiter in ",;" and ".csv" in path.name.lower())
    # The first column tells the rows apart, but for gene symbols, which can repeat a few times.
    tells_apart = len(set(firsts)) > 0.9 * len(firsts)
    is_numbered = all(first.isdigit() for first in firsts[1:])
    is_column = tells_apart and (of_genes or is_numbered or delimiter in ",;")
    return delimiter if is_declared or is_column else "\t"


def _read_list(
    path: Path, shape: tuple[int, int], encoding: str | None, *, of_genes: bool
) -> pd.DataFrame:
    """The rows under their titles, without the row numbers that R and pandas add."""
    sizes.measure_text(path, sizes.MOST_NAMES)
    delimiter, lines = read_rows(path, encoding, _list_delimiters(path, encoding, of_genes))
    # A longer list does not fit, however it goes on.
    rows = [[field.strip() for field in row] for _, row in islice(lines, 10 * max(shape) + HEAD)]
    if not rows:
        raise Unreadable(f"{path} is empty. {COPY_AGAIN}")
    if delimiter == " ":  # which also stands inside "Gene Expression"
        rows = [[*row[:2], " ".join(row[2:])] for row in rows]
    usual = Counter(sum(map(bool, row)) for row in rows).most_common(1)[0][0]
    header: list[str] = []
    while len(rows) > 1 and len(rows) not in shape:
        # A title in a later column does not repeat below, as "Gene Expression" does.
        titles = [rows[0][0], *(own for own in rows[0] if len(own) > 1 and own not in rows[1])]
        if not any(map(_TITLE.fullmatch, titles)) and not sum(map(bool, rows[0])) == 1 < usual:
            break
        header = max(header, rows.pop(0), key=lambda row: sum(map(bool, row)))
    width = max(map(len, rows))
    table = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)
    if len(header) == table.shape[1] - 1:  # R names no column of row names
        header.insert(0, "")
    header = header if len(header) == table.shape[1] else [""] * table.shape[1]
    titles = [title or f"column_{number}" for number, title in enumerate(header, 1)]
    table = table.set_axis(anndata.utils.make_index_unique(pd.Index(titles, dtype=object)), axis=1)
    table = table.loc[:, (table != "").any()]
    counting = [[str(n) for n in range(first, first + len(table))] for first in (0, 1)]
    if table.shape[1] > 1 and table.iloc[:, 0].tolist() in counting:
        table = table.iloc[:, 1:]
    return table


def _var(genes: pd.DataFrame) -> pd.DataFrame:
    """Names; identifiers and names; or those and Cell Ranger's feature types; and the rest."""
    columns = [genes[column].tolist() for column in genes.columns]
    kinds = next((own for own in columns if "gene expression" in map(str.lower, own)), None)
    ids, *others = [own for own in columns if own is not kinds] or columns
    if others and are_gene_ids(others[0]) and not are_gene_ids(ids):
        ids, others[0] = others[0], ids
    names = [name or known for name, known in zip(others[0], ids, strict=True)] if others else ids
    if gene_likeness(ids) > gene_likeness(names) and len(set(names)) < len(names) / 2:
        names = ids  # the second column is a note, such as a biotype
    used = (ids, kinds, others[0] if others and names is not ids else None)
    further = genes.loc[:, [all(own is not other for other in used) for own in columns]]
    var = as_annotations(further.set_axis(pd.Index(names, dtype=object)))
    if names is not ids:
        var["gene_ids"] = ids
    if kinds is not None:
        var["feature_types"] = kinds
    return var
