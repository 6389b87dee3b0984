"""A report of cell types, verdicts, markers and conditions: one page, its figures and tables."""

from os import PathLike
from pathlib import Path

from anndata import AnnData

from .._checks import arguments
from .folder import unchanged_files


def write_report(
    adata: AnnData,
    folder: str | PathLike[str],
    key: str = "refined",
    *,
    title: str | None = None,
    aligned: bool = True,
) -> Path:
    """Write a page that says which cell types there are, how sure that is, and what changes them.

    The page is one file that works offline, prints, and can be mailed. It has the answer, a map to
    explore, each cluster's evidence and markers, and the methods. Its figures lie beside it as PDF
    and PNG, and its tables as CSV and in one workbook.

    Parameters
    ----------
    adata
        Cells with labels and an embedding; it is not changed. Stored verdicts, rankings and
        compared conditions are used if they are of these very labels, and are else computed for
        the report. The map is a UMAP if there is one, and else the embedding's first two
        dimensions.
    folder
        Where to write. An earlier report is replaced. Files in the way that scsel did not write,
        or that were changed since, are moved to the subfolder ``replaced``, with a warning.
    key
        The column of labels: refined ones, your names for them, or any others. If
        :func:`scsel.tl.name_clusters` has named them, markers and conditions are given by type.
    title
        The name of the data; by default that of their file, if it is known.
    aligned
        False draws no map in which the samples are aligned.

    Returns
    -------
    pathlib.Path
        The page, ``index.html``. :doc:`cli` lists the files beside it.
    """
    from .page import write_page

    folder = Path(folder)
    aligned = arguments.flag("aligned", aligned)
    return write_page(adata, folder, key, title, unchanged_files(folder), aligned=aligned)
