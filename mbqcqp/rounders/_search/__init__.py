"""The steps of the default search, and what they share."""
