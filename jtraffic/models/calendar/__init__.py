"""Load on the calendar: a profile of the week on the wall clock of a zone, and the series that follow it."""
