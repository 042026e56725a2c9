"""What a run was made from, recorded so that a later command can tell whether it has changed."""
