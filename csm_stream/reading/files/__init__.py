"""Files and pipes to readings."""
