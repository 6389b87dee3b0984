"""Checks of plain arguments, and the limits on sizes."""
