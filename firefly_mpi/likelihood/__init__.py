"""A batch of non-linear parameters in, the Gaussian in the amplitudes out."""
