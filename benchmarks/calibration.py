"""How often each test rejects, where there is one population and where there are several.

Usage: python benchmarks/calibration.py DATA_DIR [--only TABLE ...] [--seeds N]

DATA_DIR holds the files of real_data.py. Run ``s`` of every setting uses the seed ``s``.
The tables of studies need harmonypy, and that of names cellconsensus.
"""

import argparse
import warnings
from pathlib import Path

import calibrate_conditions as conditions
import calibrate_markers as markers
import calibrate_names as names
import calibrate_own as own
import calibrate_refining as refining
import calibrate_samples as samples
import calibrate_valleys as valleys
import calibrate_verdicts as verdicts
from report import print_table

import scsel

#: The tables of docs/calibration.md, with their numbers of seeds.
DOCUMENTED = {
    refining.refine_real: 1,
    refining.refine_null: 5,
    samples.studies: 2,
    samples.aligned: 3,
    samples.interferon: 6,
    samples.unshared_types: 1,
    valleys.valley_pools: 5,
    verdicts.known_types: 1,
    verdicts.planted_faults: 2,
    markers.first_markers: 1,
    markers.across_donors: 8,
    markers.decoys: 1,
    markers.no_markers: 3,
    conditions.random_arms: 100,
    conditions.known_effects: 1,
    names.known_names: 1,
    names.other_data: 2,
    own.uniformity: 4,
}
#: Longer studies, which run only if they are named.
FURTHER = {
    refining.refine_stability: 8,
    refining.refine_blood: 20,
    refining.refine_rare: 20,
    refining.refine_thinned: 2,
    refining.refine_single: 8,
    refining.refine_pieces: 20,
    markers.touching_types: 15,
    samples.random_samples: 2,
    valleys.valley_small: 20,
    valleys.valley_beside: 40,
    valleys.valley_curves: 20,
    own.own_methods: 20,
    own.own_null: 2,
    own.own_markers: 20,
    own.own_known_markers: 20,
}
TABLES = DOCUMENTED | FURTHER

if __name__ == "__main__":
    by_name = {table.__name__: table for table in TABLES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument(
        "--only", nargs="+", choices=by_name, default=[t.__name__ for t in DOCUMENTED]
    )
    parser.add_argument("--seeds", type=int)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    scsel.settings.progress = False
    for table in (by_name[name] for name in args.only):
        print_table(str(table.__doc__), table(args.data, args.seeds or TABLES[table]))
