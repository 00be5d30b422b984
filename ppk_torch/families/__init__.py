"""Kinds of outcome. `protocol.py` says what each answers for, and each has a file."""
