"""Numbers that say whether a result can be trusted, and the warnings that follow from them."""
