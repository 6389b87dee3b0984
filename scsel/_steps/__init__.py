"""The steps that tools share, between the study and the core."""
