"""Thin commands over the Python API. Heavy modules are imported inside the commands, so that --help is quick."""
