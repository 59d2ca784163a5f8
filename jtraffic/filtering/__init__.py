"""What the filters of all parts share. It knows no model."""
