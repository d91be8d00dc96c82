"""Converters and their controls: the generic models of the WECC, under their PSS/E names."""
