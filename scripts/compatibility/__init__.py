"""The code behind scripts/check-compatibility."""
