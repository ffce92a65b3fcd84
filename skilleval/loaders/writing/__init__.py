"""What `convert` and `scaffold` write with."""
