"""The result and its file, diagnostics, comparisons, figures and reports."""
