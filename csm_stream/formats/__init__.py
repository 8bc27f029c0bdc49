"""Files and messages to rows; scores to records."""
