"""Naming clusters by a tree of cell types and their markers."""
