"""Several events combined: `events.py` admits them, `running.py` concludes, and `documents.py` stores that."""
