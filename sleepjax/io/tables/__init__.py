"""One tolerant reader for scoring tables, whoever exported them."""
