"""Proposing a fix for failing cases, and testing it."""
