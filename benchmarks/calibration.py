"""How often each test rejects, where there is one population and where there are several.

Usage: python benchmarks/calibration.py DATA_DIR [--only TABLE ...] [--seeds N]

DATA_DIR holds the files of real_data.py. Run ``s`` of every setting uses the seed ``s``.
"""

import argparse
import warnings
from pathlib import Path

import calibrate_batches as batches
import calibrate_labels as labels
import calibrate_markers as markers
import calibrate_merging as merging
import calibrate_own as own
import calibrate_refining as refining
from report import print_table

import scsel

#: Each table, with its number of seeds.
TABLES = {
    refining.refine_real: 3,
    refining.refine_scaled: 3,
    refining.refine_truth: 3,
    refining.refine_stability: 8,
    refining.refine_blood: 20,
    refining.refine_rare: 20,
    refining.refine_thinned: 2,
    refining.refine_strays: 20,
    refining.refine_widths: 20,
    refining.refine_tiny: 20,
    refining.refine_close: 20,
    refining.refine_null: 20,
    refining.refine_null_large: 1,
    refining.refine_single: 8,
    refining.refine_pieces: 20,
    markers.real_markers: 1,
    markers.rare_markers: 4,
    markers.close_markers: 8,
    markers.cross_fit_null: 4,
    markers.mixed_borders: 4,
    labels.overview: 2,
    labels.recipes: 2,
    labels.null: 4,
    labels.known_markers: 10,
    merging.merge_null: 10,
    merging.merge_panels: 4,
    merging.merge_controls: 20,
    merging.merge_depths: 20,
    merging.merge_pieces: 50,
    merging.merge_small: 20,
    merging.merge_beside: 40,
    merging.merge_curves: 20,
    merging.merge_pools: 10,
    batches.donors: 5,
    batches.batch_null: 20,
    batches.real_batches: 2,
    own.own_methods: 20,
    own.own_null: 2,
    own.own_markers: 20,
    own.own_known_markers: 20,
    own.uniformity: 20,
}

if __name__ == "__main__":
    by_name = {table.__name__: table for table in TABLES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    parser.add_argument("--seeds", type=int)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    scsel.settings.progress = False
    for table in (by_name[name] for name in args.only):
        print_table(str(table.__doc__), table(args.data, args.seeds or TABLES[table]))
