"""The model APIs that `ApiAgent` can call, behind one `Provider` interface."""
