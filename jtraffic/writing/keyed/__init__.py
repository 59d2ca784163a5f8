"""The keys of an export: arrays with them, their names, and their options."""
