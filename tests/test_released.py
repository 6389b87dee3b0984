"""Programs written against a release keep their meaning."""

import json

import pytest
import released
from samples import DATA

from scsel.cli.options import make_parser

RELEASED = json.loads((DATA / "released.json").read_text())
REQUIRED = "<class 'inspect._empty'>"
#: Each is in docs/upgrading.md.
GONE = {"tl.leiden", "tl.merge_clusters"}


@pytest.mark.parametrize("function", sorted(RELEASED.keys() - GONE))
def test_signature(function):
    then, now = RELEASED[function], released.signatures()[function]
    positional = [p for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert [p[:2] for p in now[: len(positional)]] == [p[:2] for p in positional]
    defaults = {name: default for name, _, default in now}
    changed = {name for name, _, default in then if default not in (defaults[name], REQUIRED)}
    assert not changed
    added = [p for p in now if p[0] not in {name for name, _, _ in then}]
    assert all("_empty" not in default or kind == "VAR_KEYWORD" for _, kind, default in added)


def test_flags():
    line = (
        "run in -k 4 -o out --overwrite --holdout --conditioning final --budget 2 --n-init 3 "
        "--max-iter 9 --sigma 1.5 --covariance pair --genome g --layer l --use-raw --use-rep r "
        "--mito m --no-qc --no-check-counts --rng 5 --no-progress"
    )
    expected = {
        "n_clusters": 4, "force": True, "holdout": True, "conditioning": "final", "budget": 2,
        "n_init": 3, "max_iter": 9, "sigma": 1.5, "covariance": "pair", "genome": "g",
        "layer": "l", "use_raw": True, "use_rep": "r", "mito": "m", "qc": False,
        "check_counts": False, "rng": 5, "progress": False,
    }  # fmt: skip
    assert expected.items() <= vars(make_parser().parse_args(line.split())).items()
