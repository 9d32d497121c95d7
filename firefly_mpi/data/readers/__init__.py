"""Readers of strain, noise models and simulations, from users' files and from public archives."""
