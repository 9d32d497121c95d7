"""Numbers from data and fits. Nothing here gives a verdict."""
