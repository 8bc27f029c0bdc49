"""Named streams: rows from readings, and each stream's monitor. Every command goes through here."""
