"""Checks and measurements of real processes on loopback."""
