"""Errors, checks of arguments and progress bars, which every layer uses."""
