"""Agents that are command-line programs."""
