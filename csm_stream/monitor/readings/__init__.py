"""Stage 1: what a reading is. Its time, transform, resolution, repeats and gaps."""
