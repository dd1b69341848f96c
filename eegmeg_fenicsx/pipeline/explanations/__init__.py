"""Besides the listed sources: what else may explain the data, the leading place, and what to try next."""
