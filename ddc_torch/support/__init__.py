"""What any package needs and no model knows of: limits, workers, pickling and imports."""
