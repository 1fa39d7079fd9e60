"""Checks that this tree stays compatible with the released commit."""
