"""Digests of what a result depends on, and the rule that says whether a stored result is still valid."""
