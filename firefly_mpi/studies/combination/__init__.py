"""Several events combined: `events.py` reads and admits them, `running.py` concludes, and `warnings.py` warns."""
