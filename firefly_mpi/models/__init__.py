"""Models of a merger that both the timing of its peak and its findings use."""
