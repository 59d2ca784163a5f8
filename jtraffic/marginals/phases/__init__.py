"""What phase-type laws are built from: Erlang laws, and fits to a sample or to moments."""
