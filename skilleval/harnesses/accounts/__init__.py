"""Choose the account that a model's requests go to. The command-line agents and `ApiAgent` share these rules."""
