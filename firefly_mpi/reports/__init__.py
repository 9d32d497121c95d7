"""The layout of report pages."""
