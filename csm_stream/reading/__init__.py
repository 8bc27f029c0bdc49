"""Files and messages to readings."""
