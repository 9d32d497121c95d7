"""Readers of strain, noise models, simulations and IMR posteriors, from users' files and from public archives."""
