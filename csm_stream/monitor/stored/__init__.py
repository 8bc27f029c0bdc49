"""Snapshots, and the migrations of older ones."""
