"""The parts of an AnnData as arrays: matrices of any form, features, and columns of ``obs``."""
