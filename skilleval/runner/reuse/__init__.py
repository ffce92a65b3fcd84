"""Deciding what a sweep reuses from a store, what it grades again, and what it runs."""
