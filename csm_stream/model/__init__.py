"""The mathematics: distributions, samplers, fit and score. Arrays in, arrays out."""
