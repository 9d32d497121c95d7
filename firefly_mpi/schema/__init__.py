"""The tables of a configuration, and the wording of their faults."""
