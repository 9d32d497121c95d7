"""Figures and report pages, drawn from result files alone."""
