"""Data to try the monitor on: a simulated plant, and an excerpt of real exchange rates."""
