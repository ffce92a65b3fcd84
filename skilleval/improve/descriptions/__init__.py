"""Rewriting a skill's description so that it triggers on the right queries."""
