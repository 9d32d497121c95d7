"""The validated settings, their messages, and converters from other codes."""
