"""One row under known parameters."""
