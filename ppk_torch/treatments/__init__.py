"""Kinds of treatment. `protocol.py` says what each answers for, and each has a file."""
