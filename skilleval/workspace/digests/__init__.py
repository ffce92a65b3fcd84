"""Digests of records, code and files that are the same on every machine."""
