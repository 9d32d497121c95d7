"""The [imr] table: the settings that follow from an IMR posterior."""
