"""The code behind scripts/deploy."""
