"""The shipped configs. Each has a function `get_config(variant)`."""
