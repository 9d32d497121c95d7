"""The result and its file, diagnostics, comparisons and exports."""
