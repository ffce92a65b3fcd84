"""`ApiAgent`: a small agent that calls a model provider's API directly."""
