"""The corner package, also where the home folder cannot be written, as on many compute nodes."""

import sys

try:
    import corner
except OSError:
    # corner imports ArviZ where that is installed, and ArviZ writes to the user's cache. No figure here needs it.
    sys.modules["corner.arviz_corner"] = None  # type: ignore[assignment]
    import corner

__all__ = ["corner"]
