"""What the names of columns and channels say about their content."""
