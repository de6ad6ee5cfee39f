"""What would happen under other parameters, transitions or prices."""
