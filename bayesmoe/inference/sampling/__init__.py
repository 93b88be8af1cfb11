"""Drawing from the posterior, and judging the draws."""
