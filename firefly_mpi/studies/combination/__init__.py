"""Several events combined: `events.py` reads and admits them, and `running.py` draws the conclusions."""
