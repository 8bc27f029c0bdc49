"""Scores and fits to records and tables."""
