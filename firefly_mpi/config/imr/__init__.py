"""The [imr] table: a posterior of the whole signal, and the settings that follow from it."""
