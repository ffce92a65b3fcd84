"""A small agent of our own on a provider's API."""
