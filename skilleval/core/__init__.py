"""Frozen records, protocols, errors, scoring and statistics. Nothing here reads or writes."""
