"""Rows from the range queries of Prometheus, or of a server with the same API."""
