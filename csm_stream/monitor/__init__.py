"""One stream: window, design, the two views, refits, alerts and snapshots. No I/O."""
