"""One function for each command. This package owns the output folders."""
