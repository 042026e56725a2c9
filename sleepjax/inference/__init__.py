"""A saved model: load it, score with it, explain it."""
