"""What the command can be asked to do."""
