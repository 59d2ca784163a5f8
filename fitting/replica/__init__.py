"""The replica: a model that repeats the timeline of one recording with fresh detail."""
