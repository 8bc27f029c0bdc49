"""Stage 2: each channel's mean and scale, from its covariates, the operating mode, its seasons and its own past."""
