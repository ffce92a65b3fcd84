"""Bytes to text, text to data with line numbers, SKILL.md, and where things lie in a repository."""
