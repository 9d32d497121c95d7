"""What the fits say about the black hole: measuring, deciding and wording, in that order."""
