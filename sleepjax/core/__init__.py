"""The types, errors and configs that every other package shares."""
