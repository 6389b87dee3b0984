"""Finding the samples below a folder, and their names."""

import re
from collections import Counter
from pathlib import Path

from natsort import natsorted

from .._store.fields import REPORT_MANIFEST
from .._warnings import in_words, warn
from .errors import Unreadable
from .folders import find_matrices
from .joining import SAMPLE
from .one_file import FORMATS, HDF5, TABLES, is_zarr, suffix_of

#: Where Cell Ranger's count and multi keep the cells' matrix as one file.
_FILTERED = [
    f"{above}{name}"
    for above in ("", "outs/", "count/")
    for name in (
        "filtered_feature_bc_matrix.h5",
        "sample_filtered_feature_bc_matrix.h5",
        "filtered_gene_bc_matrices_h5.h5",
    )
]
#: What programs call their folders and files, whatever the sample.
_GENERIC = re.compile(
    r"(?:^|[-_. ]+)(?:(?:sample_)?(?:filtered|raw)"
    r"(?:_(?:feature|gene)_bc(?:_matri(?:x|ces))?(?:_h5)?)?"
    r"|(?:cell_)?feature_matrix|matrix|counts?|outs|per_sample_outs|solo\.out|gene(?:full\w*)?"
    r"|af_quant|alevin|quants_mat|cells_x_genes|dge|all-sample)$",
    re.IGNORECASE,
)
#: A matrix with all droplets, of which the filtered one has the cells.
_RAW = re.compile(
    r"(?:^|[-_.])(?:raw|unfiltered)(?:[-_.](?:feature|gene|matrix|probe)|$)", re.IGNORECASE
)
#: Files that lie beside counts, and hold none.
_NO_COUNTS = re.compile(
    r"molecule_info|metrics|summary|barcodes|features\.|genes\.|sheet|samples\.|readme|annotation"
    r"|meta(?:data|[^a-z])|aggregation|config|md5|filelist|names\.|markers",
    re.IGNORECASE,
)
#: The folders through which samples are sought, as in batch/run/outs/per_sample_outs/sample.
_MOST_LEVELS = 5


def find_samples(paths: list[Path], genome: str | None, sheet: Path | None) -> dict[str, Path]:
    """Each sample's file or store, by its name."""
    found: list[Path] = []
    for path in paths:
        own = _below(path, genome, sheet, _MOST_LEVELS) if path.is_dir() else [path]
        if not own:
            raise Unreadable(
                f"{path} is not {FORMATS}, and holds none. Convert it to h5ad with scanpy first."
            )
        found += own
    if twice := [source for source, n in Counter(own.resolve() for own in found).items() if n > 1]:
        raise Unreadable(f"{twice[0]} would be read twice. Name each sample once.")
    if len(found) > 1 and (raw := [source for source in found if _is_raw(source)]):
        raise Unreadable(
            f"{raw[0]} has all droplets, and no filtered matrix lies beside it. Add that sample's "
            "filtered_feature_bc_matrix, or leave it out."
        )
    names = _names([source.absolute() for source in found])
    return dict(natsorted(zip(names, found, strict=True)))


def _below(folder: Path, genome: str | None, sheet: Path | None, n_levels: int) -> list[Path]:
    if is_zarr(folder):
        return [folder]
    for multiplexed in (folder / "per_sample_outs", folder / "outs" / "per_sample_outs"):
        if multiplexed.is_dir():
            return _below(multiplexed, genome, sheet, n_levels - 1)
    matrices = _without_raw(find_matrices(folder, genome))
    filtered = [folder / name for name in _FILTERED if (folder / name).is_file()][:1]
    if filtered or (len(matrices) == 1 and not _stem(matrices[0].name)):
        return [own for own in matrices if not _is_raw(own)] or filtered or matrices

    entries = sorted(own for own in folder.iterdir() if not own.name.startswith((".", "__")))
    files = [own for own in entries if own.is_file() and not _NO_COUNTS.search(own.name)]
    files = [own for own in files if sheet is None or not own.samefile(sheet)]
    beside = {
        _stem(own.name): own for own in _without_raw([f for f in files if suffix_of(f) == ".h5"])
    }
    beside |= {_stem(own.name) if len(matrices) < 2 else own.name: own for own in matrices}
    inner = []
    for own in entries if n_levels else ():
        is_report = (own / REPORT_MANIFEST).exists()
        if own.is_dir() and not is_report:
            inner += _in_subfolder(own, genome, sheet, n_levels - 1)
    if folder.name.endswith("_gene_bc_matrices") and len(inner) > 1:
        raise Unreadable(
            f"{folder} has the same cells for several genomes. Choose one with genome=, of "
            f"{[own.parent.name for own in inner]}."
        )
    # Tables and h5ad files often lie beside the samples, and are then notes or earlier results.
    others = [own for own in files if suffix_of(own) in HDF5 and suffix_of(own) != ".h5"]
    tables = [own for own in files if suffix_of(own) in TABLES]
    counts = [own for own in inner if suffix_of(own) not in TABLES]
    found = (
        _without_raw([*beside.values(), *counts])
        if _has_one_sample(folder)
        else [*beside.values(), *counts]
    )
    if found and (left := [own.name for own in others]):
        warn(f"{in_words(left, 4)} in {folder} lie beside its samples, and were not read.")
    return found or others or inner or tables


def _in_subfolder(
    folder: Path, genome: str | None, sheet: Path | None, n_levels: int
) -> list[Path]:
    found = _below(folder, genome, sheet, n_levels)
    if (folder / "outs").is_dir() and all(suffix_of(own) in TABLES for own in found):
        raise Unreadable(
            f"{folder} is a Cell Ranger run without a matrix of counts, so it may not have "
            "finished. Copy it again, or move it away."
        )
    return found


def _has_one_sample(folder: Path) -> bool:
    """Whether its subfolders have programs' names, such as raw and filtered."""
    return any(own.is_dir() and not _stem(own.name) for own in folder.iterdir())


def _is_raw(source: Path) -> bool:
    return any(
        _RAW.search(name)
        for name in (source.name.partition(".")[0], source.parent.name)
        if "_bc_" in name or not _stem(name)
    )


def _without_raw(sources: list[Path]) -> list[Path]:
    """Without those that have a filtered twin."""
    filtered = {_stem(own.name) for own in sources if not _is_raw(own)}
    return [own for own in sources if not _is_raw(own) or _stem(own.name) not in filtered]


def _stem(name: str) -> str:
    """A file's or folder's name, without its suffixes and what programs add."""
    name = re.sub(
        r"\.(?:mtx|h5|h5ad|h5mu|loom|zarr|csv|tsv|txt|tab)(?:\.gz)?$", "", name, flags=re.IGNORECASE
    )
    while (shorter := _GENERIC.sub("", name)) != name:
        name = shorter
    return name


def _names(sources: list[Path]) -> list[str]:
    """The last part of each path that is no program's. Earlier parts tell equal ones apart."""
    parts = [[*filter(None, map(_stem, own.parts[1:]))] for own in sources]
    if len(sources) > 1:  # a last part that all share, such as a genome, names none
        while (
            all(len(own) > 1 and own[-1] == parts[0][-1] for own in parts)
            and len({*map(tuple, parts)}) > 1
        ):
            parts = [own[:-1] for own in parts]
    names = [own[-1] if own else SAMPLE for own in parts]
    for n_parts in range(2, max(map(len, parts)) + 1):
        counts = Counter(names)
        names = [
            name if counts[name] == 1 else "_".join(own[-n_parts:])
            for name, own in zip(names, parts, strict=True)
        ]
    if twice := [
        source for source, name in zip(sources, names, strict=True) if names.count(name) > 1
    ]:
        raise Unreadable(
            f"{twice[0]} and {twice[1]} seem to be one sample. Keep one, or rename them."
        )
    return names
