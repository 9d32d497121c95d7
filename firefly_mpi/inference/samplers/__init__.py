"""Ways to explore a function on the unit cube."""
