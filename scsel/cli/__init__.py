"""The ``scsel`` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import ScselWarning, __version__, settings
from .commands import demo, run


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. A problem with the input gives one line and the exit status 1."""
    options = vars(_parser().parse_args(argv))
    command, shown = options.pop("command"), settings.progress
    settings.progress = options.pop("progress")
    try:
        with warnings.catch_warnings():
            # The libraries' warnings are for programmers.
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", ScselWarning)
            warnings.showwarning = _show_warning
            command(**options)
    except (ValueError, OSError, MemoryError) as error:
        message = " ".join(str(error).split()) or type(error).__name__
        print(f"scsel: error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("scsel: interrupted", file=sys.stderr)
        return 130
    finally:
        settings.progress = shown
    return 0


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"scsel: warning: {message}", file=sys.stderr)


def _sigma(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="scsel", description="P-values for clusters that account for the clustering."
    )
    parser.add_argument("--version", action="version", version=f"scsel {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{demo,run}")

    shown = commands.add_parser("demo", help="analyse 700 PBMCs, print tables and save figures")
    shown.set_defaults(command=demo)
    shown.add_argument(
        "-o", "--output", type=Path, default=Path("scsel-demo"), metavar="FOLDER",
        help="where to save the figures (default: scsel-demo)",
    )  # fmt: skip

    own = commands.add_parser("run", help="cluster your counts and test the clusters")
    own.set_defaults(command=run)
    add = own.add_argument
    add("source", type=Path, metavar="INPUT", help="h5ad, zarr, or Cell Ranger's .h5 or folder")
    add("-k", "--n-clusters", type=int, required=True, metavar="K", help="the number of clusters")
    add("-o", "--output", type=Path, required=True, metavar="OUT.h5ad", help="the file to write")
    add("-f", "--force", "--overwrite", action="store_true", help="replace OUT.h5ad if it exists")
    add("--holdout", action="store_true", help="test on held-out cells, and rank genes too")
    add("--conditioning", choices=["trace", "final"], default="trace", help="default: trace")
    add("--budget", type=float, help="work per pair for --conditioning final")
    add("--n-init", type=int, metavar="N", help="k-means starts (default: 1; with --holdout, 10)")
    add("--max-iter", type=int, default=300, metavar="N", help="updates per start (default: 300)")
    add("--sigma", type=_sigma, help="the noise: a number, median or sample")
    add("--covariance", choices=["pair"], help="estimate the noise from each pair's cells")
    add("--genome", help="the genome to read from a Cell Ranger .h5 file with several")
    add("--layer", help="the layer with the counts")
    add("--use-raw", action="store_true", help="take the counts from .raw")
    add("--use-rep", metavar="KEY", help="cluster this embedding and skip the preprocessing")
    add("--mito", metavar="COLUMN", help="a boolean column of var marking mitochondrial genes")
    add("--no-qc", dest="qc", action="store_false", help="keep outlying cells")
    add("--no-check-counts", dest="check_counts", action="store_false", help="trust the counts")
    add("--seed", "--rng", dest="rng", type=int, default=0, metavar="N", help="default: 0")
    for command in (shown, own):
        command.add_argument(
            "--no-progress", dest="progress", action="store_false", help="show no progress bars"
        )
    return parser
