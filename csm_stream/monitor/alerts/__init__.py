"""Stage 4: from the views' verdicts to lasting faults, incidents and the row's score."""
