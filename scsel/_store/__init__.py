"""The stored format. Nothing else reads or writes scsel's records in ``uns``.

Records hold only strings, numbers, arrays and tables, under keys that users do not choose, so
they pass unchanged through h5ad and zarr.
"""
