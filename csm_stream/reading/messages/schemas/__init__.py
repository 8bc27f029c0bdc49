"""Messages whose schema is in a registry, to the JSON that the decoder reads."""
