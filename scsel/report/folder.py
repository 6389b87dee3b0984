"""Writing a folder of results without losing anything that is the user's."""

import json
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from hashlib import file_digest
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from .._store.fields import REPORT_MANIFEST
from .._warnings import in_words, warn

_REPLACED = "replaced"
_NAMES = re.compile(
    r"index\.html|tables\.xlsx|figure_legends\.txt"
    r"|(?:cells|clusters|splits|pairs|agreement|names|qc|cells_by_sample"
    r"|markers(?:_nearest|_clusters)?|(?:conditions|shares)(?:_\d+)?)\.csv"
    r"|(?:map|dotplot|borders|samples|pairs|qc|(?:conditions|shares|volcano)(?:_\d+)*)\.(?:pdf|png)"
)
#: Moving the files takes a moment. A run that keeps others waiting for longer has died.
_TURN_SECONDS = 30
_POLL_SECONDS = 0.05


@contextmanager
def replacing(folder: Path, replaceable: Mapping[str, str]) -> Iterator[Path]:
    """A draft folder, whose files take the place of an earlier report's once all are written.

    Only what is still ``replaceable``, as :func:`unchanged_files` found it when the run began, is
    deleted. So the report of a run that has finished in the meantime is set aside.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Pass a folder for the report.")
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder, prefix=".scsel-") as name:
        draft = Path(name)
        yield draft
        checksums = {file.name: _checksum(file) for file in sorted(draft.iterdir())}
        (draft / REPORT_MANIFEST).write_text(json.dumps(checksums, indent=1))
        with _turn(folder):
            old = unchanged_files(folder).items() & replaceable.items()
            _set_aside(folder, [own for own in report_files(folder) if own.name not in dict(old)])
            for file, _ in old:
                (folder / file).unlink()
            for file in (*checksums, REPORT_MANIFEST):
                (draft / file).replace(folder / file)


def report_files(folder: Path) -> list[Path]:
    """The files that are in the way of a new report."""
    written = unchanged_files(folder)
    return sorted(
        own for own in folder.glob("*") if own.name in written or _NAMES.fullmatch(own.name)
    )


def unchanged_files(folder: Path) -> dict[str, str]:
    """The checksums of the files that scsel wrote into ``folder``, and that are still the same."""
    checksums = {}
    with suppress(OSError, ValueError, TypeError):
        checksums = dict(json.loads((folder / REPORT_MANIFEST).read_text()))
    written = [path for path in folder.glob("*") if path.name in checksums and path.is_file()]
    now = {path.name: _checksum(path) for path in written}
    return {name: checksum for name, checksum in now.items() if checksum == checksums[name]}


@contextmanager
def _turn(folder: Path) -> Iterator[None]:
    """Let one run at a time move files. Only one can make a folder, on any file system."""
    lock = folder / ".scsel-lock"
    for _ in range(round(_TURN_SECONDS / _POLL_SECONDS)):
        with suppress(FileExistsError):
            lock.mkdir()
            break
        time.sleep(_POLL_SECONDS)
    try:
        yield
    finally:
        with suppress(FileNotFoundError):
            lock.rmdir()


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return file_digest(file, "sha256").hexdigest()


def _set_aside(folder: Path, paths: list[Path]) -> None:
    if not paths:
        return
    candidates = (
        folder / (_REPLACED + (f"_{number}" if number > 1 else "")) for number in count(1)
    )
    aside = next(path for path in candidates if not path.exists())
    aside.mkdir()
    for path in paths:
        path.rename(aside / path.name)
    warn(
        f"The files {in_words([path.name for path in paths])} were in the way of the report, and "
        f"were edited, are another run's or are not scsel's. They are now in {aside}."
    )
