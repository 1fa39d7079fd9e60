"""The two ways in which a deployment goes wrong."""


class InputError(Exception):
    """Something the operator gave cannot be used. No host has been changed."""


class HostError(Exception):
    """One host failed. The others are not affected."""
