"""The formats that have a name, by their subject."""
