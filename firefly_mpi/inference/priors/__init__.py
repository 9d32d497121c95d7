"""The prior of the non-linear parameters θ."""
