"""The code behind scripts/lab."""
