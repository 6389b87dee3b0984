"""The commands and their options."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from .. import __version__
from .._checks import arguments

#: The options that only one way to clusters has, with their defaults.
_KMEANS: dict[str, Any] = {
    "holdout": False, "conditioning": "trace", "budget": None, "n_init": None, "max_iter": 300,
    "sigma": None, "covariance": None,
}  # fmt: skip
_REFINING: dict[str, Any] = {
    "groupby": None, "resolution": 1.0, "alpha": 0.05, "split": True, "keep_labels": False,
    "markers": None, "names": None,
}  # fmt: skip


def make_parser() -> ArgumentParser:
    """The parser, whose result names the ``command``."""
    parser = ArgumentParser(
        prog="scsel",
        description="Which cell types are there, and what does a treatment do to each?",
    )
    parser.add_argument("--version", action="version", version=f"scsel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="analyse 700 blood cells, and write a report")
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("scsel-demo"),
        metavar="FOLDER",
        help="where to write the report (default: scsel-demo)",
    )
    _add_analysis(
        commands.add_parser("refine", help="from counts to named types, conditions and figures")
    )
    run = commands.add_parser("run", help="the same or, with -k, the paper's test of k-means")
    _add_analysis(run)
    _add_kmeans(run)
    for command in commands.choices.values():
        command.add_argument(
            "--no-progress", dest="progress", action="store_false", help="show no progress bars"
        )
    return parser


def check_flags(args: Namespace) -> None:
    """Refuse what would be ignored."""
    unused = {"is for k-means. Pass -k, or leave it out": _KMEANS}
    if args.n_clusters is not None:
        arguments.integer("-k", args.n_clusters, 2)
        unused = {"is for refining. Leave it or -k out": _REFINING}
    if args.groupby is not None:
        unused["is for clustering. Leave it or --groupby out"] = {"resolution": 1.0}
    if args.keep_labels:
        unused["is for refining. Leave it or --keep-labels out"] = {"split": True}
    if args.condition_key is None:
        unused["needs --condition-key. Pass that too"] = {"reference": None, "covariates": []}
    for cause, defaults in unused.items():
        for name in (name for name, default in defaults.items() if getattr(args, name) != default):
            flag = {"split": "no-split", "covariates": "covariate"}.get(name, name)
            raise ValueError(f"--{flag.replace('_', '-')} {cause}.")
    arguments.share("--alpha", args.alpha)
    arguments.positive("--resolution", args.resolution)

    is_exact = args.n_clusters is not None and not args.holdout
    if args.batch_key and is_exact:
        raise ValueError("The exact tests take no --batch-key. Add --holdout, or leave -k out.")


def _add_analysis(parser: ArgumentParser) -> None:
    parser.set_defaults(n_clusters=None, **_KMEANS, **_REFINING)
    parser.description = (
        "Preprocess as scanpy's tutorial does, cluster with Leiden, refine and name the "
        "clusters, and test their markers. "
        "With --groupby, start from the file's own labels and PCA."
    )
    add = parser.add_argument
    formats = "h5ad, zarr, h5mu, loom, 10x .h5, matrix folder, CSV or TSV; or a folder of samples"
    add("sources", type=Path, nargs="+", metavar="INPUT", help=formats)
    add("-o", "--output", type=Path, required=True, metavar="OUT.h5ad", help="the file to write")
    add("--report", type=Path, metavar="FOLDER", help="also write a page to read, and its tables")
    add("--no-umap", dest="umap", action="store_false", help="draw the first two PCs, at once")
    add(
        "--no-align",
        dest="align",
        action="store_false",
        help="leave the samples' shifts in the map",
    )
    add("-f", "--force", "--overwrite", action="store_true", help="replace earlier output")
    add("--seed", "--rng", dest="rng", type=int, default=0, metavar="N", help="default: 0")

    add = parser.add_argument_group("clusters").add_argument
    add("--groupby", metavar="COLUMN", help="take the file's own labels in place of Leiden's")
    add("--keep-labels", action="store_true", help="give verdicts, but change no label")
    add("--no-split", dest="split", action="store_false", help="only join clusters")
    add("--resolution", type=float, help="of Leiden (default: 1)")
    add("--alpha", type=float, help="the chance of any false border (default: 0.05)")

    add = parser.add_argument_group(
        "names", "On a finished file, these do not refine again."
    ).add_argument
    add("--markers", type=Path, metavar="FILE", help="your own types and their genes")
    add("--names", type=Path, metavar="FILE", help="clusters and the names that they shall have")

    add = parser.add_argument_group("samples and conditions").add_argument
    add("--samples", type=Path, metavar="SHEET", help="a row for each sample: CSV, TSV or Excel")
    add("--batch-key", action="append", metavar="COLUMN", help="the samples")
    add("--donor-key", action="append", metavar="COLUMN", help="their donors (default: one each)")
    add("--condition-key", metavar="COLUMN", help="compare these conditions within each type")
    add("--reference", metavar="CONDITION", help="the one to compare with (default: the control)")
    add(
        "--covariate",
        dest="covariates",
        action="append",
        default=[],
        metavar="COLUMN",
        help="allow for this",
    )
    add("--replicates", action="store_true", default=None, help="test markers only across donors")

    add = parser.add_argument_group("input").add_argument
    add("--genome", help="the genome to read, if there are several")
    add("--modality", help="the modality of an .h5mu file, or the table of a SpatialData store")
    add("--genes-in", choices=["rows", "columns"], help="where names do not show the orientation")
    add("--encoding", help="of text files, if neither Unicode nor Western European")
    add("--layer", help="the layer with the counts")
    add("--use-raw", action="store_true", help="take the counts from .raw")
    add("--use-rep", metavar="KEY", help="use this embedding in place of scsel's")
    add("--mito", metavar="COLUMN", help="a boolean column of var marking mitochondrial genes")
    add("--no-mito", dest="mito", action="store_const", const=False, help="there are none")
    add("--no-qc", dest="qc", action="store_false", help="keep all cells that have counts")
    add("--paper-qc", dest="qc", action="store_const", const="paper", help="drop all outliers")
    add("--no-check-counts", dest="check_counts", action="store_false", help="trust the counts")


def _add_kmeans(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("k-means and the paper's test").add_argument
    add("-k", "--n-clusters", type=int, metavar="K", help="the number of clusters")
    add("--holdout", action="store_true", help="test on held-out cells, and rank genes too")
    add("--conditioning", choices=["trace", "final"], help="default: trace")
    add("--budget", type=float, help="work per pair for --conditioning final")
    add("--n-init", type=int, metavar="N", help="k-means starts (default: 1; with --holdout, 10)")
    add("--max-iter", type=int, metavar="N", help="updates per start (default: 300)")
    add("--sigma", type=_sigma, help="the noise: a number, median or sample")
    add("--covariance", choices=["pair"], help="estimate the noise from each pair's cells")


def _sigma(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
