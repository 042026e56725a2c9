"""What `score` and `stats` share: a folder with the results of many nights, and their table."""
