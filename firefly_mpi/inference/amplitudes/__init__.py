"""The linear amplitudes B: their prior, integrals over them, and draws of them."""
