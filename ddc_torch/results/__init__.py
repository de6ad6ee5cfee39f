"""What an estimation returns, with its reports and its file."""
