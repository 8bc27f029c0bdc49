"""Stage 3: the views. Each is a CSM of one statistic of the channels, with its own window and refits."""
