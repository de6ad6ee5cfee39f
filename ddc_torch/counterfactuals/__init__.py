"""What would happen under other parameters or transitions."""
