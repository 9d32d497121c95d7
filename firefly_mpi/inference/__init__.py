"""Priors, samplers and resampling. Nothing here knows a black hole or a file."""
