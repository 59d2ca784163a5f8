"""What a model makes of a trace: the density of each event, and where the source stands at its end."""
