"""Configurations of other ringdown codes, turned into ours."""
